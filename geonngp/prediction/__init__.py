"""Private: from a fitted model to points, maps and areas."""
