"""Private: predictions at points, maps and totals, from any predictor."""
