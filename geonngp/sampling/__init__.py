"""Private: priors, likelihoods, the linear solver and the samplers. Arrays only."""
