"""The front door: fitting, the results, and cross-validation."""
