"""Methods that give a distribution of the parameters, not only the best values."""
