"""Private: the default sampler."""
