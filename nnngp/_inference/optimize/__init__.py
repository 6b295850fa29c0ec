"""Optimizers of the objective."""
