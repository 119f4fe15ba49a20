"""A model that is a program."""
