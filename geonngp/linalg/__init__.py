"""Private: the linear solver, and products over rows. Arrays only."""
