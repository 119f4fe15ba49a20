"""Standard errors and identifiability, from the Jacobian of the residuals at the best run."""
