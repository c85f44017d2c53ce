"""Private: Markov chain Monte Carlo."""
