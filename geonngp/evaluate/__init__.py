"""Private: scores, validation and the report, for any predictor."""
