"""The tuned constants of the multistart.

A value with no citation is heuristic: judge a change to it on `benchmarks.fit`. Lengths are in the
unit cube, n is the number of parameters, and a tolerance is relative to
`ScaledObjective.loss_scale`. A SCALAR_ value replaces its namesake for a scalar objective.
"""

# Telling minima apart. The stopping rule has its constants in `_effort.py`.
SAME_LOSS, MAX_SAME_LOSS = 2e-4, 0.05  # the tolerance within which two minima count as one
SAME_LOSS_NOISE = 12  # between those, so many deviations of the noise
SAME_BASIN, SAME_PLACE = 0.02, 1e-3  # distances in the maximum norm: at the same loss; at any
BASIN_ERROR = 0.2  # of a minimum's linear model within its basin, in norms of its residuals
BASIN_LOSS_ERROR = 0.5  # and in the loss, as a share of the excess over the minimum
RIVAL = 1.25  # a start that ends within this factor of the best residual norm is a rival
UNSETTLED_PATIENCE, PLATEAU_PATIENCE = 4, 25  # the least further searches, if the best is such
RIDGE_SINGULAR_VALUE = 2e-3  # of a Jacobian with unit columns, below which it is rank deficient
MAX_LISTED = 50  # minima in the published table

# Starts.
GLOBAL_RADIUS, HOP_RADIUS = 0.5, 0.3  # initial trust-region radii: independent; near the incumbent
MAX_SCREENED = 16  # a start is the best of n / 2 + 1 points, up to this
HOP_CHANCE = 0.5  # that a search is a basin hop, while most starts are misses
SUSPECT_DISTANCE, SUSPECT_SENSITIVITY = 0.01, 0.01  # from a bound; of the median sensitivity
MAX_INTEGER_NEIGHBOURS, MAX_CHOICE_NEIGHBOURS = 8, 24  # the rank up to which one is refitted
MIXED_SCREENING = 6  # workers, from which the first points come from every distribution
EXTRA_WORKERS = 3  # each concurrent search has n workers for a Jacobian, and these for steps

# Early termination of a local search.
LOCAL_TOLERANCE, STALL_TOLERANCE = 1e-6, 1e-4
WINDOWS, SCALAR_WINDOWS = 2, 4  # of runs, over which progress is measured
CATCH_UP = 0.35  # the share of its gap to the incumbent that it must close in those
CLOSE_RACE = 0.1  # a smaller gap to a search that is still running does not count
OTHER_BASIN = 0.05  # the distance from the incumbent beyond which that applies
NEGLIGIBLE_NOISE_DIVISOR = 100  # noise below LOCAL_TOLERANCE over this is not estimated again
NOISE_INCREASE, RESTART_RADIUS = 3, 0.1  # a search restarts if the estimate grows by that factor

# Polishing the incumbent.
POLISH_DELAY, SCALAR_POLISH_DELAY, NONSMOOTH_POLISH_DELAY = 3, 0, 12  # searches that it has stood
POLISH_RADIUS = 0.01  # the initial radius, or the initial sigma of CMA-ES
POLISH_TOLERANCE, NONSMOOTH_TOLERANCE = 1e-11, 1e-6  # of the trust-region solver; of CMA-ES
POLISH_RUNS_PER_PARAMETER, POLISH_RUNS_PER_WORKER = 100, 4  # that it may make with no progress

# CMA-ES, for a multimodal loss or a scalar objective.
DESCENT_RUNS = 10  # times n + 1, after which it takes over from a descent of a scalar objective
CONTINUING_SIGMA, MAX_CONDITION = 0.15, 100  # its longest axis then; of the Hessian that shapes it
CMA_MISSES, SCALAR_CMA_MISSES = 12, 1  # that call for it, while hits are under CMA_HITS
CMA_HITS = 3
CMA_SHARE, SCALAR_CMA_SHARE = 0.2, 0.7  # of all runs
CMA_SIGMA, MAX_DOUBLINGS = 0.2, 5  # its initial step size; of its population
HANDOVER_SIGMA, SCALAR_HANDOVER_SIGMA = 3e-2, 3e-3  # below which the local solver takes over
