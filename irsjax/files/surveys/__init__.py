"""Surveys: their files, and tracing one from a floor plan."""
