"""Private: reading and writing points, polygons, rasters and saved fits. It knows no statistics."""
