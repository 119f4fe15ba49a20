"""Problems unlike the fourteen: larger, rougher, and of other kinds.

Synthetic observations are the model at known values plus noise from a fixed seed. Their `best` is
what SciPy's `least_squares` finds from those values. Other bests are exact, or the lowest found.
"""

from dataclasses import replace

import numpy as np
from numpy import cos, exp, pi, sin
from scipy import linalg, optimize

from benchmarks.fit.case import Case, failing, printed
from benchmarks.fit.problems import NAMED, from_nist
from benchmarks.fit.table import arguments, compare


def synthetic(name, bounds, simulate, truth, noise, whole=(), **keys):
    truth, free = np.array(truth, float), np.ones(len(bounds), dtype=bool)
    free[list(whole)] = False
    clean = simulate(truth)
    observed = clean + noise * np.random.default_rng(0).normal(size=clean.size)

    def residuals(x):
        point = truth.copy()
        point[free] = x
        return simulate(point) - observed

    limits = np.array(bounds, float)[free].T
    fit = optimize.least_squares(residuals, truth[free], bounds=limits, x_scale="jac")
    return Case(name, bounds, simulate, observed, np.sqrt(np.mean(fit.fun**2)), **keys)


def aquifer(zones):
    """Steady heads along a strip of zones, each with its own conductivity, for four wells."""
    cells = 2 * zones
    pumping = np.zeros((cells - 1, 4))
    pumping[(np.array([0.15, 0.4, 0.6, 0.85]) * cells).astype(int), range(4)] = 10 / zones

    def heads(k):
        k = np.repeat(k, 2)
        bands = np.array([np.r_[0, -k[1:-1]], k[:-1] + k[1:] + 1 / zones**2])
        return linalg.solveh_banded(bands, pumping).ravel()

    truth = exp(np.random.default_rng(zones).normal(0, 0.8, zones))
    return synthetic(f"Aquifer{zones}", [(0.02, 50)] * zones, heads, truth, 0.01)


def spectrum(peaks):
    """Overlapping Lorentzian peaks, each known to lie in a window."""
    x, rng = np.linspace(0, peaks + 1, 30 * peaks), np.random.default_rng(peaks)

    def simulate(b):
        height, at, width = b.reshape(-1, 3).T[:, :, None]
        return (height / (1 + ((x - at) / width) ** 2)).sum(axis=0)

    bounds = [pair for i in range(peaks) for pair in ((0, 10), (i + 0.3, i + 1.7), (0.03, 1))]
    truth = rng.uniform([1, 0.7, 0.1], [6, 1.3, 0.4], (peaks, 3)) + np.outer(
        range(peaks), [0, 1, 0]
    )
    return synthetic(f"Spectrum{3 * peaks}", bounds, simulate, truth.ravel(), 0.05)


T = np.linspace(0, 10, 120)


def ringing(b):
    return sum(a * exp(-k * T) * sin(w * T + phase) for a, k, w, phase in b.reshape(-1, 4))


def dose(b):
    absorption, fast, slow, share, size = b
    curves = [(exp(-k * T) - exp(-absorption * T)) / (absorption - k + 1e-9) for k in (fast, slow)]
    return size * absorption * (share * curves[0] + (1 - share) * curves[1])


def reservoirs(b):
    """A delay of an integer number of steps, then several equal tanks of one of three kinds."""
    delay, tanks, kind, rate, gain = b
    t = np.maximum(T - 0.1 * delay, 0) * rate
    shape = t ** (tanks - 1) * exp(-t) * (t > 0) / np.prod(np.arange(1, tanks))
    return gain * (shape, np.tanh(6 * shape) / 6, shape + 3 * shape**2)[int(kind)]


def rippled(case, size):
    """An error that swings quickly with the parameters, as that of an adaptive solver does."""
    lower, upper = np.array(case.bounds).T
    rng = np.random.default_rng(0)
    waves = rng.normal(0, 300, (case.observed.size, lower.size)) / (upper - lower)

    def simulate(x):
        return case.simulate(x) * (1 + size * sin(waves @ x))

    return replace(case, name=f"{case.name}, rippled", simulate=simulate)


def scalar(name, bounds, function, best=0.0, slack=1e-3):
    return Case(name, bounds, function, None, best, slack)


def hidden(case):
    """The model gives only its RMSE."""
    return scalar(
        f"{case.name}, bare", case.bounds, lambda x: case.loss(case.simulate(x)), case.best, 0
    )


def rosenbrock(x):
    return np.sum(100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2)


def branin(x):
    valley = x[1] - 5.1 * x[0] ** 2 / (4 * pi**2) + 5 * x[0] / pi - 6
    return valley**2 + 10 * (1 - 1 / (8 * pi)) * cos(x[0]) + 10


def rastrigin(x):
    return np.sum((x - 1.3) ** 2 + 10 - 10 * cos(2 * pi * (x - 1.3)))


def ackley(x):
    z = x - 7
    return 20 + np.e - 20 * exp(-0.2 * np.sqrt(np.mean(z**2))) - exp(np.mean(cos(2 * pi * z)))


def turned(dimension, power):
    """A bowl (power 2) or a pyramid (power 1) whose axes span a factor of 30, turned at random."""
    rng = np.random.default_rng(dimension)
    turn = np.linalg.qr(rng.normal(size=(dimension, dimension)))[0]
    turn *= np.geomspace(1, 30, dimension)[:, None]
    centre = rng.integers(-3, 4, dimension)
    return lambda x: np.sum(np.abs(turn @ (x - centre)) ** power)


def scored(name, metric, best):
    return replace(NAMED[name], name=f"{name}, {metric}", metric=metric, best=best)


def constrained(name, best, *constraints):
    return replace(NAMED[name], name=f"{name}, constrained", best=best, constraints=constraints)


WHOLE = {"integer": True}
GROUPS = {
    "more": [
        from_nist("MGH17", [(0, 5), (0, 10), (-10, 0), (0.001, 1), (0.001, 1)]),
        from_nist(
            "Hahn1",
            [(-10, 10), (-1, 1), (-0.1, 0.1), (-1e-4, 1e-4), (-0.1, 0.1), (0, 0.01), (-1e-5, 1e-5)],
        ),
        from_nist("MGH10", [(1e-4, 10), (100, 1e5), (10, 5000)]),
        synthetic(
            "Dose",
            [(0.1, 20), (0.1, 10), (0.001, 1), (0, 1), (1, 1000)],
            dose,
            [4, 1.1, 0.12, 0.7, 60],
            0.2,
        ),
        synthetic(
            "Ringing",
            [(0, 5), (0, 2), (0.5, 20), (-pi, pi)] * 2,
            ringing,
            [2, 0.3, 4.1, 1, 1, 0.1, 13.3, -2],
            0.05,
        ),
    ],
    "large": [spectrum(8), aquifer(30), spectrum(20), aquifer(100)],
    "rough": [
        printed(NAMED["GR4J"], 2),
        printed(NAMED["LynxHare"], 3),
        printed(NAMED["Diode1"], 5),
        rippled(NAMED["HYMOD"], 0.01),
        rippled(NAMED["Rat43"], 0.003),
    ],
    "metrics": [
        scored("HYMOD", "mae", 0.19419058),
        scored("Thurber", "mae", 7.9479418),
        scored("GR4J", "kge", 0.21052868),
        scored("HYMOD", "kge", 0.18430555),
        scored("Diode1", "max-error", 0.0018993253),
        scored("Rat43", "max-error", 44.50659),
    ],
    "limits": [
        constrained("HYMOD", 0.43408951, "x2 + x4 <= 0.8", "x0 * x1 >= 150"),
        constrained("SIR", 33.797483, "x0 / x1 <= 3"),
        constrained("Gauss3", NAMED["Gauss3"].best, "x3 + 20 < x6", "x4 + x7 < 60"),
        failing(NAMED["GR4J"], lambda x: x[0] > 400 or x[3] > 4 or x[1] < -6, "90% fails"),
        replace(
            failing(NAMED["SIR"], lambda x: x[0] > 3 * x[1], "fails at the best"), best=33.797483
        ),
        synthetic(
            "Reservoirs",
            [(0, 40), (1, 8), (0, 2), (0.2, 8), (0.1, 9)],
            reservoirs,
            [13, 3, 2, 1.7, 4],
            0.01,
            whole=(0, 1, 2),
            kinds={0: WHOLE, 1: WHOLE, 2: {"choices": [0, 1, 2]}},
        ),
        replace(NAMED["HYMOD"], name="HYMOD, integer", kinds={0: WHOLE}),
        replace(
            scalar("Bowl8, integers", [(-20, 20)] * 8, turned(8, 2)),
            kinds=dict.fromkeys(range(4), WHOLE),
        ),
    ],
    "bare": [
        scalar("Branin", [(-5, 10), (0, 15)], branin, 0.397887),
        hidden(NAMED["HYMOD"]),
        hidden(NAMED["Rat43"]),
        scalar("Rosenbrock8", [(-5, 10)] * 8, rosenbrock),
        scalar("Bowl30", [(-5, 5)] * 30, turned(30, 2)),
        scalar("Pyramid5", [(-5, 5)] * 5, turned(5, 1), slack=0.01),
        scalar("Rastrigin5", [(-5.12, 5.12)] * 5, rastrigin),
        scalar("Ackley10", [(-32, 32)] * 10, ackley, slack=0.01),
    ],
}


if __name__ == "__main__":
    options = arguments(__doc__, ["auto", "SciPy", "pycma"])
    compare([case for cases in GROUPS.values() for case in cases], options, cap=5000)
