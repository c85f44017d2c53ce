"""Private: auto=True. The candidates, and the choice among them."""
