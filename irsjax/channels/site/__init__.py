"""A real place in three dimensions, and its Rician links."""
