"""Private: the parameters θ and their priors."""
