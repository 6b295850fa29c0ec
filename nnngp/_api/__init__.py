"""The public functions and classes, which read their arguments and pass them on."""
