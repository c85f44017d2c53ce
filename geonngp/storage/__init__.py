"""Private: the saved fit, and its migrations."""
