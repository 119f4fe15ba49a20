"""Calibrant and its peers, behind one counter of the simulator's calls.

Each gets the bounds, and the start if the case has one. The peers keep their defaults, and are
restarted from random points until the cap.
"""

import contextlib
import io
import math
import random
import warnings

import numpy as np

import calibrant as cb

CAP = 10_000
FAILED = 1e10  # the peers need a number


class Done(BaseException):
    """The target or the cap is reached."""


class Counter:
    def __init__(self, case, cap):
        self.case, self.cap, self.calls, self.solved = case, cap, 0, False
        self.lower, self.upper = np.array(case.bounds, dtype=float).T
        self._conditions = [compile(text, "constraint", "eval") for text in case.constraints]

    def run(self, x):
        """The output and the loss; no output if it fails. Breaking a constraint is free."""
        x = np.array(x, dtype=float)
        x[list(self.case.kinds)] = np.rint(x[list(self.case.kinds)])
        if not all(eval(c, {f"x{i}": v for i, v in enumerate(x)}) for c in self._conditions):
            self.cap -= 0.01  # so that a peer which never finds the feasible region ends
            output, loss = None, math.nan
        else:
            self.calls += 1
            output = self.case.simulate(x)
            loss = self.case.loss(output)
        self.solved = loss <= self.case.target
        if self.solved or self.calls >= self.cap:
            raise Done
        return (output, loss) if math.isfinite(loss) else (None, FAILED)

    def start(self, rng):
        """The case's own for the first search, if it has one."""
        if self.case.start is not None and not self.calls:
            return self.case.start.copy()
        return rng.uniform(self.lower, self.upper)

    def loss(self, x):
        return self.run(x)[1]

    def residuals(self, x):
        output, observed = self.run(x)[0], self.case.observed
        return np.full(observed.size, FAILED) if output is None else output - observed


def least_squares(counter, rng):
    from scipy import optimize

    start = counter.start(rng)
    with contextlib.suppress(ValueError, np.linalg.LinAlgError):
        optimize.least_squares(counter.residuals, start, bounds=(counter.lower, counter.upper))


def dfo_ls(counter, rng, **options):
    """With no start the bounds are all that tells of the scales, so it is told to use them."""
    import dfols

    np.random.seed(int(rng.integers(2**31)))  # noqa: NPY002, as DFO-LS draws from the global one
    start, scaled = counter.start(rng), counter.case.start is None
    # Its default radius, but for where it would refuse that as too large for the bounds.
    radius = min(0.1 * max(np.abs(start).max(), 1), 0.49 * (counter.upper - counter.lower).min())
    with contextlib.suppress(ValueError, np.linalg.LinAlgError):
        solution = dfols.solve(
            counter.residuals,
            start,
            bounds=(counter.lower, counter.upper),
            rhobeg=None if scaled else radius,
            scaling_within_bounds=scaled,
            do_logging=False,
            **options,
        )
        assert solution.flag != solution.EXIT_INPUT_ERROR, solution.msg
        return solution.x


def l_bfgs_b(counter, rng):
    from scipy import optimize

    start = counter.start(rng)
    optimize.minimize(counter.loss, start, method="L-BFGS-B", bounds=counter.case.bounds)


def local(counter, rng):
    """The one of SciPy's two local searches that suits the problem."""
    squares = counter.case.observed is not None and counter.case.metric == "rmse"
    (least_squares if squares else l_bfgs_b)(counter, rng)


def differential_evolution(counter, rng):
    from scipy import optimize

    optimize.differential_evolution(counter.loss, counter.case.bounds, rng=rng)


def pycma(counter, rng):
    import cma

    width = counter.upper - counter.lower
    cma.fmin2(
        lambda unit: counter.loss(counter.lower + unit * width),
        lambda: rng.random(width.size),
        0.25,
        {"bounds": [0, 1], "seed": int(rng.integers(1, 2**31)), "verbose": -9},
        restarts=9,
    )


def _spotpy(name, sign, counter, rng):
    import spotpy

    class Setup:
        def __init__(self):
            self.uniforms = [
                spotpy.parameter.Uniform(f"x{i}", low, high, minbound=low, maxbound=high)
                for i, (low, high) in enumerate(counter.case.bounds)
            ]

        def parameters(self):
            return spotpy.parameter.generate(self.uniforms)

        def simulation(self, x):
            return [counter.loss(list(x))]

        def evaluation(self):
            return [0.0]

        def objectivefunction(self, simulation, evaluation, params=None):
            return sign * simulation[0]

    seed = int(rng.integers(2**31))
    random.seed(seed)
    np.random.seed(seed)  # noqa: NPY002, as SPOTPY draws from the global generator
    with contextlib.redirect_stdout(io.StringIO()):
        sampler = getattr(spotpy.algorithms, name)(
            Setup(), dbformat="ram", save_sim=False, random_state=seed
        )
        if name == "dds":
            sampler._set_np_random(np.random.RandomState(seed))
        sampler.sample(int(counter.cap))


PEERS = {
    "least_squares": least_squares,
    "DFO-LS": dfo_ls,
    "SciPy": local,
    "differential_evolution": differential_evolution,
    "pycma": pycma,
    "DDS": lambda counter, rng: _spotpy("dds", -1, counter, rng),
    "SCE-UA": lambda counter, rng: _spotpy("sceua", 1, counter, rng),
}


def calibrate(case, seed, **options):
    """Calibrant's result on a case."""
    names = [f"x{i}" for i in range(len(case.bounds))]
    parameters = {}
    for i, (low, high) in enumerate(case.bounds):
        kind = case.kinds.get(i, {}) | ({} if case.start is None else {"start": case.start[i]})
        parameters[names[i]] = kind if "choices" in kind else {"min": low, "max": high, **kind}

    def model(**values):
        with np.errstate(all="ignore"):
            return case.simulate(np.array([values[name] for name in names], dtype=float))

    return cb.calibrate(
        model,
        parameters,
        case.observed,
        metric=case.metric,
        constraints=case.constraints,
        seed=seed,
        **options,
    )


def runs_to_solve(solver, case, seed, cap=CAP):
    """Infinite for a miss. Calibrant's `threshold` only ends its search, and never steers it."""
    if solver not in PEERS:
        result = calibrate(case, seed, method=solver, threshold=case.target, max_runs=cap)
        return result.to_dict()["runs"] if result.loss <= case.target else math.inf
    counter, rng = Counter(case, cap), np.random.default_rng(seed)
    with contextlib.suppress(Done), warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.simplefilter("ignore")
        while True:
            PEERS[solver](counter, rng)
    return counter.calls if counter.solved else math.inf
