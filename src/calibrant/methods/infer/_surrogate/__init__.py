"""The parts of `surrogate-mcmc`. `z` is a normal score: the prior is N(0, I) in it."""
