"""Private: from posterior draws to statistics at new places."""
