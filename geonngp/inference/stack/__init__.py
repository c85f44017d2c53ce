"""Private: the default map, which is a stack of the process and of quantile forests."""
