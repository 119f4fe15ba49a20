"""Shared parts of the MCMC samplers. `z` is a point in normal scores: its prior is N(0, I)."""
