"""Priors, the likelihood, samplers and their results."""
