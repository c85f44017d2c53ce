"""Private: solving with a posterior precision."""
