"""Private: rasters from files and arrays."""
