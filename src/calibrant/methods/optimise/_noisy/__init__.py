"""Optimisation of a loss that has random noise."""
