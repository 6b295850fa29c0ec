"""Polygons as cells and points: those that were observed, and those that are asked about."""
