"""What rows say about the field. Each kind of row is a type, and no later stage asks which."""
