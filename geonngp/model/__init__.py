"""Private: what is fitted: parameters, priors, observation models and latent structures. Arrays only."""
