"""What `nnngp.testing` exports."""
