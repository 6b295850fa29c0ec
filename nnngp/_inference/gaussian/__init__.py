"""The Gaussian fit, which for kriging is the whole fit, and for other models the start."""
