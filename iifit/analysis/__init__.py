"""The verbs that tie data, models and samplers together."""
