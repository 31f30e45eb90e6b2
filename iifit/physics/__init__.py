"""The lens, the source and the distances, as small pure functions and records."""
