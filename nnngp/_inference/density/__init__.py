"""The joint density of the data and the unknowns, as a sum over batches of sites."""
