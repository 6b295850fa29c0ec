"""Where every method starts: the pilot fit, and the frame of a latent field."""
