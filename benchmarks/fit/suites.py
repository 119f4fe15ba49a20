"""Published collections, split into the problems that `auto` was developed on and the rest.

Do not tune on a HELD_OUT set, nor on BBOB's instances 2 to 6.
"""

import numpy as np

from benchmarks.fit.case import Case
from benchmarks.fit.problems import SHARED, from_nist
from tests import nist

# Every other function of Moré and Wild's 22, with all its sizes and starts. The three linear ones
# count as one.
HELD_OUT_FUNCTIONS = (
    *("helical", "freudenstein", "kowalik", "watson", "jennrich"),
    *("brown_almost", "osborne_two", "cube", "heart"),
)
# NIST's problems that no other benchmark uses; but Lanczos1, whose residuals are rounding errors.
HELD_OUT_NIST = (
    *("Bennett5", "Chwirut1", "Chwirut2", "DanWood", "Gauss1", "Gauss2", "Kirby2", "Lanczos2"),
    *("Lanczos3", "Misra1a", "Misra1b", "Misra1c", "Misra1d", "Nelson", "Rat42", "Roszman1"),
)


def more_wild(reach=12.0):
    """The 53 problems of Moré and Wild (2009), from x0, in the box x0 +- reach max(1, |x0|).

    One is solved by f <= f* + 1e-5 (f(x0) - f*), where f is the sum of squares.
    """
    from optimagic.benchmarking.more_wild import MORE_WILD_PROBLEMS

    for name, problem in MORE_WILD_PROBLEMS.items():
        start, best = np.array(problem["start_x"], dtype=float), problem["solution_criterion"]
        if start.size <= 12:  # optimagic adds a larger one
            first, half = problem["fun"](start), reach * np.maximum(1, np.abs(start))
            bounds = list(zip(start - half, start + half, strict=True))
            slack = 1e-5 * (first @ first - best)
            yield Case(
                name,
                bounds,
                problem["fun"],
                0 * first,
                best,
                slack,
                "sse",
                start=start,
                tolerance=0,
            )


def is_held_out(case):
    return case.name.startswith(HELD_OUT_FUNCTIONS)


def held_out_nist():
    """With no start. Each range is from 0 to 10 times the larger of NIST's two starts."""
    for name in HELD_OUT_NIST:
        starts = nist.read(SHARED, name).starts
        ends = 10 * starts[np.abs(starts).argmax(axis=0), range(starts.shape[1])]
        yield from_nist(name, [(min(0, end), max(0, end)) for end in ends])


def bbob(function, instance, dimension):
    """A noiseless BBOB function (Hansen et al. 2009), with its offset."""
    import ioh

    problem = ioh.get_problem(function, instance, dimension)
    return Case(f"f{function}", [(-5.0, 5.0)] * dimension, problem, None, problem.optimum.y)
