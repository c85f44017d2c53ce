"""Private: what a posterior says of itself."""
