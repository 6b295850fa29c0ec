"""Ordering and neighbor search: host code that runs once for a set of sites."""
