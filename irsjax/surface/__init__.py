"""Array geometry, phases and hardware."""
