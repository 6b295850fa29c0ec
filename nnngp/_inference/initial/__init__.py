"""The initial fit: a Gaussian NNGP that settles the graph, the trend and the first values."""
