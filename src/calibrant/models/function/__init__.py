"""A model that is a Python function."""
