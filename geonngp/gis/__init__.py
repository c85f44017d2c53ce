"""Private: points, projections, rasters, grids and map files. Knows no statistics."""
