"""Private: running chains, from warm-up to draws. Arrays only."""
