"""The tuned constants of `surrogate-mcmc`. All are heuristics; benchmarks/surrogate.py checks them.

d is the number of parameters that the model takes.
"""

BATCH_PER_INPUT, BATCH_BASE = 2, 4  # a batch is 2 d + 4 runs
INITIAL_SPREAD = 0.7  # of the first batch, in prior standard deviations
MAX_TRAINING = 600  # runs behind one emulator, whose cost is cubic in them
MAX_STORED = 5000  # stored runs that it looks at, the best first
MIN_SEPARATION = 0.05  # between training runs, in standard deviations of the walkers

# The emulator. Each hyperparameter is picked from its list by leave-one-out error.
METRIC_POWERS = (0.0, 0.5, 1.0)  # of the walkers' covariance
LENGTH_SCALES = (0.75, 1.5, 3.0, 6.0, 12.0, 24.0)  # times the walkers' longest standard deviation
NUGGETS = (1e-10, 1e-8, 1e-6, 1e-4, 1e-2)
MAX_COMPONENTS = 100  # principal components of the outputs
MIN_COMPONENT = 1e-4  # its root mean square, in standard deviations of the errors
SOFT_CLIP = 10.0  # outputs further from the centre, in those deviations, are compressed by asinh

# Waves.
WAVE_BATCHES = 4  # the latest, which train a wave's emulator
WAVE_SOFT_CLIP = 3.0  # times the median residual of the training runs
WAVE_OUTPUTS_PER_INPUT = 10  # a longer series is tempered to count as so many values
WAVE_TOLERANCE = 0.03  # waves end when the emulator's squared error is this part of the misfit
WAVE_PATIENCE, SAME_MISFIT = 3, 1.1  # or when so many have not cut the misfit by this factor
POOR_FIT, MAX_SERIES = 0.5, 4  # with more of the variance unexplained, they begin again
WAVE_BUDGET = 0.6  # the most that they may spend of the budget

# Rounds of sampling, checking and retraining.
TRAINING_RADIUS = 3.0  # plus sqrt(d), in Mahalanobis distance
GROWTH = 0.25  # a round runs this fraction of the earlier rounds' runs, if that exceeds a batch
MAX_RMS_ERROR, MAX_ERROR = 0.15, 1.0  # of the emulated log-likelihood, for a round to pass
TAIL_ALLOWANCE = 0.5  # more error for each unit of log posterior below the walkers' 5% quantile
PASSES, CONCLUSIVE_DRAWS = 2, 16  # passes in a row, to stop; or one, on so many posterior draws
ROUGH_RMS_ERROR = 0.5  # above this, the posterior is not even roughly right
MIN_MASS = 1e-3  # a mode with less is dropped

# The sampler.
WALKERS, WAVE_WALKERS = 400, 200
SWEEPS, SWEEPS_PER_DIMENSION = 8, 1  # in a block of burn-in, after a change of the emulator
TARGET_ESS, MAX_BLOCKS, BLOCK_SWEEPS = 4000, 20, 40  # of the final sample

# The search for other modes.
SEARCH_AFTER = 0.6  # it starts after the first pass, or at this fraction of the budget
SEARCH_STARTS = 64  # of Levenberg-Marquardt on the emulator
SEARCH_FRACTION = 0.25  # of the runs so far, which it may spend; more while it improves
SEARCH_BATCHES = 1.5, 3  # the limits of that allowance
SEARCH_GAIN = 0.7  # a misfit that falls by this factor is an improvement
SEARCH_MISFIT = 2.0  # a mean squared residual within this factor of the best may be a mode

MAX_TESTED_INPUTS, MAX_INPUTS = 12, 50
