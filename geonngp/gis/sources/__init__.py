"""Private: raster files, DataArrays and sets of tiles, behind one interface."""
