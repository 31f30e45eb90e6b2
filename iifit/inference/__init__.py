"""From a model to draws: the mode search, the samplers, and the engines for fields."""
