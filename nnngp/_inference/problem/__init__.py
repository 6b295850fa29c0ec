"""The data on a graph, the parameters as a vector, and the objective."""
