"""Private: whether the chains converged. Start at ``_verdict.py``."""
