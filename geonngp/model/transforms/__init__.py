"""Private: transforms of the response."""
