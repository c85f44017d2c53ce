"""Private: from posterior draws and coordinates to summaries. Arrays only."""
