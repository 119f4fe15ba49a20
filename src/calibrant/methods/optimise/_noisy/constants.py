"""The tuned constants of the searches under random noise.

All are heuristic: judge a change on the noisy cases of `benchmarks.fit`. Lengths are in the unit
cube, and n is the number of free parameters.
"""

# The ensemble has (n + EXTRA_MEMBERS) 2^level members.
EXTRA_MEMBERS = 4
MIN_EXTRA_POINTS = 3  # beyond n, for a regression
MAX_GENERATIONS, MAX_HALVINGS = 12, 2  # at level 0; halved at each level, so many times
MAX_FAILED_GENERATIONS = 3  # at a level, while too few runs succeed
JITTER = 0.05  # in its deviations; keeps replicates of an undeclared random model out of the cache
DITHER = 0.4  # least standard deviation of a rounded parameter, in units of its resolution
WEIGHT_DISTANCE = 3  # squared Mahalanobis distance over n, at which a point's weight halves
FRACTION_TO_BOUNDARY = 0.8
SIGMA_LIMIT = 0.05  # the first cap on its deviations, as a share of each plausible range
SIGMA_DECREASE, SIGMA_INCREASE = 0.75, 1.15  # factors on that cap, after a poor fit and a good one
MAX_SIGMA = 0.1
STEP_DECAY = 1.0  # the trust radius is divided by 1 + this times the level
MIN_GAIN_FACTOR, MAX_GAIN_FACTOR = 0.2, 4.0  # on a step; it halves on a reversal, and else grows
GAIN_INCREASE = 1.5
REJECTION = 2.5  # deviations of the noise by which a step may raise the loss
BACKTRACK, MAX_BACKTRACKS = 0.3, 3  # the factor on a step that raises it more
GOOD_FIT, LACK_OF_FIT = 1.2, 2  # the regression's residual variance, over the noise's
MEMORY, LEARNING_RATE = 0.3, 0.7  # weights of the old and the new covariance

# The trust-region descent that comes before an ensemble.
GLOBAL_RADIUS, TOLERANCE = 0.3, 1e-6
WINDOWS, MIN_GAIN = 2, 2  # it ends when so many windows of runs gain fewer deviations of the noise
RESTART_GAIN = 10  # and restarts if it has gained so many in all

# Multistart of ensembles.
SCREENING_LEVEL, INTERIM_LEVEL = 1, 2  # of each; of one that leads
SCREENING_REPLICATES = 2  # beyond the two that test a step
SAME_LOSS, SAME_LOSS_NOISE = 0.03, 2  # relative tolerance; or so many deviations of the noise

# IPOP-CMA-ES, for a scalar objective or choices.
CMA_SIGMA, CMA_TOLERANCE = 0.2, 1e-4
