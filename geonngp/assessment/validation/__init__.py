"""Private: folds, and a fit beside plain regression on them."""
