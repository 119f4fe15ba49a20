"""How well a least-squares fit determines its parameters, from a linearisation at the best run."""
