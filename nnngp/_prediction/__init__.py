"""From posterior draws to distributions at new sites."""
