"""Digests of the code and files that produce a model's outputs."""
