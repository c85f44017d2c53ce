"""Private: from tables and rasters to checked arrays."""
