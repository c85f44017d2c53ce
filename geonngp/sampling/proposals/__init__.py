"""Private: where a chain tries θ next."""
