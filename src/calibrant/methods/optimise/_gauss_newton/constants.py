"""The solver's constants. All are heuristics, checked on `benchmarks.many_parameters`.

Lengths are Euclidean, in units of each parameter's typical change.
"""

# From so many parameters, this solver replaces the one that interpolates, or the multistart.
LEAST_SQUARES_FROM, AUTO_FROM = 50, 100
SUBSPACE_FROM = 20  # likewise for `auto`, where a Jacobian is beyond the budget
MAX_JACOBIAN_ENTRIES = 25_000_000  # 200 MB; a step takes a few copies

# Typical changes.
MAX_LOG_SCALE = 1.0  # decades
IDLE_BOUNDS = 30.0  # prior sd over the value, from which the value is the better guide
MAX_EFFECT = 1.0  # of a typical change on the residuals, over the norm of the first ones
LOG_SCALE_RATIO = 100  # of the bounds, from which a parameter with no `scale` is searched in logs

# Finite differences.
NOISE_POINTS, NOISE_DEGREE = 6, 4  # runs along a line, and the polynomial that is removed
NOISE_SPACING, SPACING_FACTOR = 0.01, 10.0
CURVATURE_FALL = 0.01  # what falls by this on a finer line was no noise
MIN_DIFFERENCE, MAX_DIFFERENCE = 1e-6, 0.5
MIN_SIGNAL = 10.0  # times the noise, below which a difference may be lengthened
LENGTHENING, MAX_ATTEMPTS = 30.0, 5
LINEAR_TOLERANCE = 1e-4  # relative error in a directional derivative, at which a Jacobian holds
NOISE_MARGIN = 3.0

# Steps.
INITIAL_RADIUS = 0.5  # times the square root of the number of parameters
RADIUS_LADDER = (1.0, 0.4, 2.5, 0.15)  # tried at once, as far as there are workers
SHRINK, GROW = 0.4, 2.0
POOR_RATIO, GOOD_RATIO = 0.25, 0.6  # of the actual to the predicted reduction
MAX_CORRECTIONS, CORRECTION = 6, 0.4  # second-order ones, and the ratio of their lengths
ACTIVE_SET_ROUNDS = 4
MAX_DIRECT_RANK, KRYLOV_DIMENSION = 400, 100
MAX_SECANT_RISE = 4.0  # a run that raises the misfit by more does not update the Jacobian

# When to measure again, and when to stop. Reductions are relative to the objective.
MIN_PATIENCE, MAX_PATIENCE = 2, 10  # rounds of steps over which progress is judged; n / 10 between
STALLED = 0.1  # the most that is asked of those rounds
NEGLIGIBLE = 1e-10  # predicted reduction that is not worth a run
CONVERGED = 1e-4  # reduction from a Jacobian that is known to hold
SLOW, SLOW_JACOBIANS = 0.01, 3  # as PEST's usual PHIREDSTP and NPHISTP
SLOW_IF_HELD = 0.001
SUBSPACE_GAIN = 0.2  # reduction from the last Jacobian, after which a subspace is tried
SUBSPACE_SHARE = 1 / 3  # of the parameters, or of the remaining runs
SPARE_RUNS = 5  # for steps, without which a full Jacobian is beyond the budget
# Norms of the residuals, over that of the first ones or the observations' spread: at which no more
# derivatives are measured, with more observations than parameters and without; and no more steps.
EXACT, EXACT_IF_NOT_UNIQUE, ROUNDING = 1e-6, 1e-4, 1e-10

# Regularisation.
COOLING = 0.1  # a step aims at no less than this share of the misfit; PEST's usual FRACPHIM
ACCEPTABLE = 1.05  # times the target; PEST's usual PHIMACCEPT over PHIMLIM
RIDGE = 1e-9  # relative; makes the regularisation's own normal matrix invertible
