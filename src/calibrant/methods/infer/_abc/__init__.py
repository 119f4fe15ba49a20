"""The parts that the methods of approximate Bayesian computation share."""
