"""The tuned constants of the searches under random noise.

All are heuristic: judge a change on the noisy cases of `benchmarks.fit`. Lengths are in the unit
cube, and n is the number of free parameters.
"""

# The ensemble has (n + EXTRA_MEMBERS) 2^level members.
EXTRA_MEMBERS = 4
MIN_EXTRA_POINTS = 3  # beyond n, for a regression
MAX_GENERATIONS, MAX_HALVINGS = 12, 2  # at level 0; halved at each level, so many times
MAX_FAILED_GENERATIONS = 3  # at a level, while too few runs succeed
JITTER = 3e-4  # keeps replicates of a model that is not declared stochastic out of the cache
DITHER = 0.4  # least standard deviation of a rounded parameter, in units of its resolution
WEIGHT_DISTANCE = 3  # squared Mahalanobis distance over n, at which a point's weight halves
FRACTION_TO_BOUNDARY = 0.8
MIN_SIGMA_LIMIT, SIGMA_DECREASE = 0.1, 0.75  # the cap on its deviations; factor on a lack of fit
LACK_OF_FIT = 2  # the regression's residual variance, over the noise's
MEMORY, LEARNING_RATE = 0.3, 0.7  # weights of the old and the new covariance

# Multistart of ensembles.
INITIAL_SIGMA = 0.1
SCREENING_LEVEL, FINAL_LEVEL = 1, 4
SCREENING_REPLICATES = 4
MIN_HITS, MAX_STARTS = 3, 10
SAME_LOSS, SAME_LOSS_NOISE = 0.03, 2  # relative tolerance; or so many deviations of the noise

# IPOP-CMA-ES, for a scalar objective or choices.
CMA_SIGMA, CMA_TOLERANCE = 0.2, 1e-4
