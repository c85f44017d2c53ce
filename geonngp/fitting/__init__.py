"""Private: from a design to draws. Start at ``_steps.py``."""
