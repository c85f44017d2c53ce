"""Private: kernels, orderings, the neighbour graph and its weights. Arrays only."""
