"""Private: from a table to arrays: formulas, covariates, periods and checks."""
