"""A board that is known only by the power it gave for some patterns."""
