"""Private: the chains of the dynamic structures."""
