"""A user's own channel samples, and their models."""
