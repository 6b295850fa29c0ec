"""The built-in methods. Each meets its target as a user's method would."""
