"""Global search by multistart of the trust-region solver, with basin hopping and CMA-ES."""
