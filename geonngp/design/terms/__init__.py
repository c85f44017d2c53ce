"""Private: the terms that formulaic does not build: curves, groups, forests, and the dot."""
