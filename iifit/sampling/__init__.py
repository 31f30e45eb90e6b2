"""The mode search, the proposal, the samplers and their checkpoints. None knows of lensing."""
