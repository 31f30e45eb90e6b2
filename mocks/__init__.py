"""Ready scenarios; `iifit mocks` lists them."""
