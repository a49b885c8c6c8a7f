"""The model protocol, its Gaussian and sampled kinds, and each source that makes a model."""
