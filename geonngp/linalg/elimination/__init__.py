"""Private: the kernels that make the incomplete factor."""
