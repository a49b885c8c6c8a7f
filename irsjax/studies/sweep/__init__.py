"""Sweeps: a grid of scenarios, a pure kernel, its runner, and the table of results."""
