"""The lens system, the disk and the lens equation."""
