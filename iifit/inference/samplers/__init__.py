"""One file per sampler. Each takes a Target, a Guide, Settings and a random generator."""
