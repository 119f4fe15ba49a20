"""A problem, a model and the methods, joined: running a study and reading its result."""
