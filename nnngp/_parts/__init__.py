"""The families that a model is composed of, one to a file."""
