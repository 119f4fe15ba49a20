"""What the optimisers share."""

from calibrant.methods.method import Method


class Optimiser(Method):
    """A method that looks for the one best point, and then says how well that is known."""

    method_kind = "optimiser"
