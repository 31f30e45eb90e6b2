"""Parameters, priors, and the likelihood that ties them to a dataset."""
