"""Private: the other samplers of the NNGP papers, and their dynamic models."""
