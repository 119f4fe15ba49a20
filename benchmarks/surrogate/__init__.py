"""`surrogate-mcmc` beside `metropolis` and PyVBMC: `python -m benchmarks.surrogate.table`."""
