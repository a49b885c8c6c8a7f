"""Traced paths, from a table or a ray tracer."""
