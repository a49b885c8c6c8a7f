"""Upper bounds on the objectives."""
