"""Private: what is fitted: formulas, data, families, parameters and latent structures."""
