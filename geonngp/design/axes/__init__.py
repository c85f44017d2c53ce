"""Private: the axes beside those of space: periods, and a column along which the surface changes."""
