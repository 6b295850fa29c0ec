"""The data on a graph, and the joint density of the data and the unknowns."""
