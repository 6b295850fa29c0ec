"""What `nnngp.plot` exports."""
