"""The exact posterior of a field, by sequential Monte Carlo over the stars themselves."""
