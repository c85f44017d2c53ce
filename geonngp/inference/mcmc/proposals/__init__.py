"""Private: proposals for θ."""
