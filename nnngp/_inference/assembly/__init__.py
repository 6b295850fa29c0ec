"""From the positions that a method returns to a `Posterior` and a `Report`."""
