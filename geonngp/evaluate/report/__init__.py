"""Private: figures and the HTML report."""
