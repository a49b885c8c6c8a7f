"""Scenarios and sites, as people write them."""
