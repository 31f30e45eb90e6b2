"""Stored work: its identity, its locks, checkpoints, and tasks that run here or on Dask."""
