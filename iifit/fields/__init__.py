"""Posteriors that marginalise over a field of stars: exact, amortised, and by Fisher matrix."""
