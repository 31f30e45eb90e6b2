"""The amortised posterior of a field: a network, and its training on simulations."""
