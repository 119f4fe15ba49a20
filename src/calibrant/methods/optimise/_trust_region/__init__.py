"""A derivative-free trust-region solver, on quadratic interpolation models of the residuals."""
