"""What may be set on a surface, and the pattern that those settings give."""
