"""Schemes, sweeps, and the paper's panels and claims."""
