"""Solvers that choose the phases."""
