"""Parameters, priors, targets, pairing, metrics, likelihoods and the loss: no file access."""
