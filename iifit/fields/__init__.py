"""Posteriors that marginalise over a field of stars: exact in `smc`, amortised in `neural`."""
