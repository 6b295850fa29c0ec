"""Distributions of one number. The public ones are exported by `nnngp.distributions`."""
