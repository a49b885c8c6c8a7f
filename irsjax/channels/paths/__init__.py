"""A ray tracer's paths, and their model."""
