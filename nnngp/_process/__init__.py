"""A model on a set of sites: kriging, density and simulation."""
