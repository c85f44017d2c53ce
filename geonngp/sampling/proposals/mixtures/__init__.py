"""Mixtures of t distributions, from which candidates for θ are drawn."""
