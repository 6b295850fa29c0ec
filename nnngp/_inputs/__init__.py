"""The edge: users' arrays and frames become checked float64 arrays."""
