"""Private: the nearest-neighbour Gaussian process: kernels, the neighbour graph and its precision."""
