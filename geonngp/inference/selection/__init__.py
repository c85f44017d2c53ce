"""Private: choosing a model from the data."""
