"""Approximate posteriors of a latent field."""
