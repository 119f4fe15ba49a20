"""Posteriors to be found. All data are synthetic, but for influenza, lynx-hare and HYMOD's flow.

Each case has its own log-likelihood, written apart from Calibrant's, for the reference and peers.
"""

import functools
from collections.abc import Callable
from dataclasses import dataclass, field, replace

import numba
import numpy as np
import pandas as pd
from scipy import linalg, special, stats

from benchmarks.posteriors import DATA
from tests import epidemics


@dataclass
class Case:
    """`keys` are more arguments of `calibrate`; the reference's walkers start at `near`."""

    model: Callable
    priors: dict
    observed: object
    log_likelihood: Callable
    near: tuple
    budget: int
    keys: dict = field(default_factory=dict)
    published: dict | None = None
    log_likelihoods: Callable | None = None  # of many points, for a longer reference


def normal(errors, sd):
    return -0.5 * np.sum((errors / sd) ** 2) - errors.size * np.log(sd)


def log_normal(median, sd):
    return stats.lognorm(sd, scale=median)


def uniform(low, high):
    return stats.uniform(low, high - low)


def _published(load, log_likelihood, near, budget):
    keys, reference = load(DATA)
    model, observed, priors = keys.pop("model"), keys.pop("observed"), dict(keys["parameters"])
    for name, each in priors.items():
        if not hasattr(each, "ppf"):  # a normal, truncated at 0
            mean, sd = each.prior.distribution.mean(), each.prior.distribution.std()
            priors[name] = stats.truncnorm(-mean / sd, np.inf, mean, sd)
    own = functools.partial(log_likelihood, observed)
    return Case(model, priors, observed, own, near, budget, keys, reference)


def influenza():
    def log_likelihood(counts, beta, gamma, dispersion):
        size, mean = 1 / dispersion, np.maximum(epidemics.in_bed(beta, gamma), 1e-9)
        return stats.nbinom.logpmf(counts, size, size / (size + mean)).sum()

    return _published(epidemics.influenza, log_likelihood, (1.73, 0.54, 0.13), 60)


def lynx_hare():
    def log_likelihood(pelts, *values):
        simulated = epidemics.pelts(*values[:6])
        errors = [np.log(pelts[name] / simulated[name]) for name in ("hare", "lynx")]
        return sum(map(normal, errors, values[6:]))

    near = 0.55, 0.028, 0.8, 0.024, 34, 5.9, 0.25, 0.25
    return _published(epidemics.lynx_hare, log_likelihood, near, 250)


@numba.njit
def _hymod(rain, evaporation, cmax, bexp, alpha, ks, kq):
    capacity, soil, slow = cmax / (bexp + 1), 0.0, 0.0
    quick, flow = np.zeros(3), np.empty(rain.size)
    for day in range(rain.size):
        level = cmax * (1 - max(1 - soil / capacity, 0) ** (1 / (bexp + 1)))
        wetted = capacity * (1 - max(1 - (level + rain[day]) / cmax, 0) ** (bexp + 1))
        excess = max(rain[day] - (wetted - soil), 0)
        soil = max(wetted - evaporation[day] * wetted / capacity, 0)
        slow, storm = slow + (1 - alpha) * excess, alpha * excess
        for tank in range(3):
            quick[tank], storm = (1 - kq) * (quick[tank] + storm), kq * (quick[tank] + storm)
        flow[day], slow = ks * slow + storm, (1 - ks) * slow
    return flow


def hymod():
    days = pd.read_csv(DATA.parent / "catchment/hymod_input.csv", sep=";").to_numpy()
    rain, evaporation, measured = days[:, 1:].T.astype(float)

    def model(cmax, bexp, alpha, ks, kq):  # litres a second, after a year of warm-up
        return 20.636574 * _hymod(rain, evaporation, cmax, bexp, alpha, ks, kq)[366:]

    def log_likelihood(*values):
        errors, (sigma, rho) = measured[366:] - model(*values[:5]), values[5:]
        innovations = errors[1:] - rho * errors[:-1]
        return normal(errors[:1], sigma) + normal(innovations, sigma * np.sqrt(1 - rho**2))

    ranges = (1, 500), (0.1, 2), (0.1, 0.99), (0.001, 0.1), (0.1, 0.99), (1, 30), (0, 0.99)
    names = "cmax", "bexp", "alpha", "ks", "kq", "sigma", "rho"
    priors = {name: uniform(*ends) for name, ends in zip(names, ranges, strict=True)}
    keys = {"likelihood": {"name": "ar1", "sigma": "sigma", "rho": "rho"}}
    near = 200, 0.12, 0.45, 0.05, 0.5, 7.5, 0.8
    return Case(model, priors, measured[366:], log_likelihood, near, 500, keys)


def _with_normal_errors(model, priors, truth, sds, seed=0):
    """A case with a known sigma for each of the model's outputs, and 50 runs a parameter."""
    rng = np.random.default_rng(seed)
    observed = {name: rng.normal(each, sds[name]) for name, each in model(*truth).items()}

    def log_likelihood(*values):
        return sum(normal(observed[n] - each, sds[n]) for n, each in model(*values).items())

    return Case(model, priors, observed, log_likelihood, truth, 50 * len(truth), {"sigma": sds})


def oscillator():
    """A damped oscillator's displacement: 4 parameters."""
    times = np.linspace(0, 8, 40)

    def model(amplitude, damping, frequency, phase):
        return {"x": amplitude * np.exp(-damping * times) * np.cos(frequency * times + phase)}

    priors = {
        "amplitude": log_normal(2, 0.7),
        "damping": log_normal(0.3, 0.7),
        "frequency": uniform(0.5, 3),
        "phase": uniform(-1.5, 1.5),
    }
    return _with_normal_errors(model, priors, (2.6, 0.35, 1.9, 0.4), {"x": 0.15})


@numba.njit
def _seir(r0, latent, infectious, seeded, reduction, day):
    s, e, i, onsets = 1e5 - seeded, seeded, 0.0, np.zeros(20)
    for step in range(20 * 7 * 4):
        contact = 1 - reduction / (1 + np.exp((day - step / 4) / 3))
        infected, onset = r0 / infectious * contact * s * i / 4e5, e / latent / 4
        s, e, i = s - infected, e + infected - onset, i + onset - i / infectious / 4
        onsets[step // 28] += onset
    return onsets


def seir():
    """Weekly reported cases under an intervention, with Poisson errors: 7 parameters."""

    def model(r0, latent, infectious, seeded, reduction, day, reported):
        return reported * _seir(r0, latent, infectious, seeded, reduction, day)

    truth = 2.4, 3.2, 4.5, 25.0, 0.55, 38.0, 0.05
    counts = np.random.default_rng(0).poisson(model(*truth))

    def log_likelihood(*values):
        mean = model(*values)
        return np.sum(special.xlogy(counts, mean) - mean)

    priors = {
        "r0": log_normal(2.2, 0.25),
        "latent": log_normal(3, 0.2),
        "infectious": log_normal(5, 0.2),
        "seeded": log_normal(20, 0.7),
        "reduction": stats.beta(4, 4),
        "day": stats.norm(40, 4),
        "reported": log_normal(0.06, 0.5),
    }
    return Case(model, priors, counts, log_likelihood, truth, 350, {"likelihood": "poisson"})


def aquifer():
    """Steady heads (m) and outflow (m3/s) of a strip with 11 zones and recharge: 12 parameters."""

    def model(k0, k1, k2, k3, k4, k5, k6, k7, k8, k9, k10, recharge):
        links = np.repeat([k0, k1, k2, k3, k4, k5, k6, k7, k8, k9, k10], 3)
        bands = np.array([np.r_[0, -links[1:-1]], links[:-1] + links[1:]])
        sources = np.full(32, recharge)
        sources[-1] += 10 * links[-1]
        heads = linalg.solveh_banded(bands, sources)
        return {"head": heads[1::2], "outflow": np.array([1e-3 * links[0] * heads[0]])}

    priors = {f"k{zone}": log_normal(5, 0.5) for zone in range(11)}
    priors["recharge"] = log_normal(0.05, 0.5)
    truth = (*np.random.default_rng(3).lognormal(np.log(5), 0.5, 11), 0.06)
    case = _with_normal_errors(model, priors, truth, {"head": 0.1, "outflow": 2e-4})

    def log_likelihoods(points):  # by the closed form of the same equations
        resistances, inflows = 1 / np.repeat(points[:, :11], 3, 1), points[:, 11:] * np.arange(33)
        outflow = (10 + (resistances * inflows).sum(1)) / resistances.sum(1)
        heads = np.cumsum(resistances * (outflow[:, None] - inflows), 1)[:, 1:32:2]
        squares = (((heads - case.observed["head"]) / 0.1) ** 2).sum(1)
        return -(squares + ((1e-3 * outflow - case.observed["outflow"]) / 2e-4) ** 2) / 2

    return replace(case, log_likelihoods=log_likelihoods)


def mirrored():
    """A rate that enters by its square. Returns the case, and which mode a sample is in."""
    times = np.linspace(0, 3, 15)

    def model(a, b):
        return {"y": b * np.exp(-(a**2) * times)}

    priors = {"a": uniform(-3, 3), "b": uniform(0, 5)}
    case = _with_normal_errors(model, priors, (1.1, 2.0), {"y": 0.05})
    return case, lambda samples: samples.a > 0


def flip_flop():
    """An oral dose, whose absorption and elimination rates can be exchanged."""
    times = np.geomspace(0.2, 24, 16)

    def model(ka, ke, area):
        decay = np.exp(-min(ka, ke) * times) * special.exprel(-abs(ka - ke) * times)
        return {"c": area * ka * ke * times * decay}

    priors = {"ka": log_normal(0.5, 1), "ke": log_normal(0.5, 1), "area": log_normal(50, 0.7)}
    case = _with_normal_errors(model, priors, (1.4, 0.17, 60.0), {"c": 0.2})
    return case, lambda samples: samples.ka > samples.ke


def two_peaks():
    """Two spectral lines, whose labels can be exchanged."""
    x = np.linspace(0, 10, 60)

    def model(h1, c1, h2, c2):
        return {"y": h1 / (1 + (x - c1) ** 2) + h2 / (1 + (x - c2) ** 2)}

    priors = dict(zip(("h1", "c1", "h2", "c2"), [uniform(0, 4), uniform(1, 9)] * 2, strict=True))
    case = _with_normal_errors(model, priors, (2.5, 3.0, 1.5, 6.8), {"y": 0.1})
    return case, lambda samples: samples.c1 > samples.c2


DEVELOPMENT = influenza, lynx_hare, hymod
HELD_OUT = oscillator, seir, aquifer
BIMODAL = mirrored, flip_flop, two_peaks
