"""Channel samples, from array files and text."""
