"""Saved fits: the format's own names, and migrations from older formats."""
