"""The tuned constants of the trust-region solver.

Symbols are those of Conn, Scheinberg and Vicente (2009). A value with no citation is heuristic:
judge a change to it on `benchmarks.fit`. Lengths are in the scaled unit cube, n is the number of
free parameters, and a reduction or tolerance is relative to `ScaledObjective.loss_scale`.
"""

# The radius. rho is the actual over the predicted reduction.
LOCAL_RADIUS = 0.06  # Delta_0 from a start that is thought to be good
MIN_RADIUS, MAX_RADIUS = 1e-12, 1.0
ETA_1, ETA_2 = 0.1, 0.7  # rho below which a step is unsuccessful, above which very successful
GAMMA_DECREASE, GAMMA_INCREASE = 0.5, 2.0  # the radius after each, in step lengths
MODEL_ERROR = 0.2  # the radius grows until the relative error in the residuals would be this
LINEAR_ERROR = 0.05  # below it, a step may change the signs of parameters
GAMMA_FAILURE = 0.8  # factor on the radius after a failed run
BLOCKED_DECREASE = 3  # its divisor when restoring feasibility undoes the step
BACKTRACK_DIVISORS = (10, 100)  # smaller radii that are tried when the model gives no step
PARALLEL_RADII = (0.4, 2.5, 0.15, 6.0)  # for spare workers, in lengths of the first step
BOUNDARY_STEP = 0.7  # share of the radius above which longer parallel steps are tried
DISTINCT_STEP = 0.1  # relative difference in length that makes a parallel step worth a run

# The sampling radius: the length of step for which the model is built.
MAX_SAMPLING_DECREASE = 10  # divisor, after a step
CRITICALITY_DECREASE = 3  # least divisor, in the criticality step
CRITICAL_STEP, MIN_CRITICAL_STEP = (
    0.1,
    1e-7,
)  # its last difference step; the first x sqrt(tolerance)
FREEZE_INTEGER = 0.1  # an integer is fixed once the sampling radius is below this share of one

# Termination. A window is max(n + 2, WINDOW_PER_WORKER x workers) runs, the life of a Jacobian.
TOLERANCE = 1e-12  # on the predicted reduction
NOISE_DIVISOR = 30  # a predicted reduction below the noise over this is not worth a run
WINDOWS, WINDOW_PER_WORKER = 4, 1.5
STALL_TOLERANCES = 10  # the solver has stalled if WINDOWS windows gain fewer tolerances than this
LONG_STALLS = ((3, 1e-5), (8, 1e-3))  # or if so many times as long gains less than so much
STALL_PREDICTION = 100  # unless the model predicts this many times as much
COLLAPSE_DIVISOR = 200  # and the radius is above the last productive step over this
FIRST_PRODUCTIVE_STEP = 1e-3  # stands in until there is one
STATIONARY_RADIUS, STATIONARY_REDUCTION = 0.01, 1e-5  # the test for a stationary point
STATIONARY_NOISE = 3  # deviations of noise, within which a predicted reduction also passes it

# The one restart before termination.
RESTART_RADIUS = 0.05
MAX_WIDENING, WIDENING_RADIUS = 1e6, 0.5  # of scales taken from the start's magnitudes
WIDENING_TOLERANCES, MIN_WIDENING_REDUCTION = 1e3, 1e-3  # the prediction that justifies it

# Geometry improvement. Uncertainty is the standard deviation of an entry of the model's gradient.
SLOW_REDUCTION, MAX_SLOW_STEPS = 0.01, 3  # so many slow steps in a row call for it
POISED_UNCERTAINTY = 1.5  # up to which the set is well poised
MAX_UNCERTAINTY = 100.0  # above which it is improved at once

# Finite-difference steps.
DIFFERENCE_STEP = 0.05  # share of the sampling radius; so long a step survives rounded output
MIN_DIFFERENCE_STEP = DIFFERENCE_STEP / 50
DIFFERENCE_PER_REDUCTION = 0.5  # between those, this times the root of the predicted reduction
MAX_DIFFERENCE, DIFFERENCE_GROWTH = 0.1, 10  # in the cube; factor on a step that changed nothing
SIGNAL_TO_NOISE = 20.0  # that a difference should have
MAX_NOISE_DIFFERENCE = 0.3 * MAX_DIFFERENCE  # the longest step that noise may call for
RELATIVE_PRECISION, MIN_MAGNITUDE = 1e-8, 1e-3  # the shortest step is the first times |x| + second
MAX_DIFFERENCE_SHARE, MAX_INTEGER_SHARE = 3 * DIFFERENCE_STEP, 0.5  # of the sampling radius
REFLECTED_DIFFERENCE, RETRIED_DIFFERENCE = 0.7, 0.5  # factors: at a bound; after two failures
DIFFERENCE_OVERSHOOT = 0.5  # into the feasible set, of a projected difference point

# The interpolation set holds min(3n + 3, 2n + EXTRA_POINTS) points.
EXTRA_POINTS = 20
MAX_SCALAR_POINTS = 100  # a scalar objective gets a full quadratic's n(n + 3)/2, up to this
MIN_DISTANCE, MAX_DISTANCE = 1e-6, 30.0  # of a point that is used, in sampling radii

# The interpolation model.
CUBIC_WEIGHT = 0.1  # of the cubic term in the kernel
GRADIENT_PRECISION = 1e-6  # of the gradient's vague prior
NUGGET = 1e-9  # regularisation, which grows with distance

# Scaling of the variables. Sensitivity is the norm of a column of the Jacobian.
MAGNITUDE_EXTENT = 4.0  # with relative scaling, a parameter's range is this times its magnitude
SCALING_POWER, RELATIVE_SCALING_POWER = 0.65, 0.35  # 0 scales by the bounds, 1 as Marquardt (1963)
MAX_SENSITIVITY_RATIO = 100  # to the median, after scaling
NEGLIGIBLE_SENSITIVITY = 1e-8  # of the largest; left out of that median
MAX_OUTPUT_CHANGE = 100.0  # by a unit step, in norms of the observations
INSENSITIVE = 1e-2  # a parameter's effect over its range, in norms of the residuals

# Bounds, constraints and integers.
FRACTION_TO_BOUND, AT_BOUND = 0.9, 1e-3  # of the way to a bound, unless it is that close
FRACTION_TO_ZERO, AT_ZERO = 0.5, 0.01  # likewise for a change of sign, with relative scaling
FRACTION_TO_CONSTRAINT = 0.999
BLOCKED_REDUCTION = 0.1  # a step is blocked if less of its prediction survives restoration
ROUNDING_PASSES = 3
RETRY_FRACTION = 0.9  # of a step whose run failed
FAILURES_PER_PARAMETER, FAILURE_RANGE = 4, 10  # failed points kept; radii within which they count

# Minimising the metric on the model.
NEWTON_ITERATIONS, IRLS_ITERATIONS, SQP_ITERATIONS = 3, 10, 12
INNER_TOLERANCE = 0.02  # an iteration's share of the reduction so far
CAPPED_ITERATIONS, MAX_WEIGHT = 2, 4  # in the first of IRLS, weights are capped at so many medians
LINE_SEARCH = (0.5, 0.2, 0.05)  # backtracking step lengths
SQP_TOLERANCE, SQP_DIFFERENCE = 1e-8, 1e-7
SQP_DAMPING = 0.01  # added to the eigenvalues of J'J / r'r, in the preconditioner
MINIMAX_RESIDUALS, MINIMAX_PER_PARAMETER = 100, 10  # the largest residuals, which are constrained
