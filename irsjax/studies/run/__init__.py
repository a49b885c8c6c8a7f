"""What `irsjax design` and `irsjax evaluate` compute, as library calls."""
