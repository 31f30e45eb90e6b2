"""Many independent jobs, here or on Dask, and their stored outcomes."""
