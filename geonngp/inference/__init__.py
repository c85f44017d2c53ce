"""Private: from a model and data to a posterior, and that posterior as a predictor."""
