"""Private: formulas and their terms."""
