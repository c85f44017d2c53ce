"""Private: how far a fit can be believed: summaries, diagnostics, scores and the verdict."""
