"""Saved sweeps and their checkpoints."""
