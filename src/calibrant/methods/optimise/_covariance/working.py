"""A fit under a likelihood as weighted least squares: Fisher scoring's weights and residuals."""

import math
from typing import NamedTuple

import numpy as np

from calibrant.problem import likelihood as families
from calibrant.problem.loss import Term
from calibrant.problem.problem import Problem
from calibrant.problem.space import Values
from calibrant.series import Array

_MIN_MEAN = 1e-9  # of the largest observation: the floor of a mean that is a variance; heuristic


class WorkingResiduals(NamedTuple):
    """Each observation's Fisher information is 1 / `sd`², and its score is -`residuals` / `sd`."""

    sd: Array
    residuals: Array


def is_likelihood_fit(problem: Problem) -> bool:
    """Whether the loss is a sum of deviances, and of any penalties."""
    return problem.has_residuals and all(t.by_likelihood for t in problem.terms if t.weight)


def has_fisher_form(term: Term) -> bool:
    """Whether its working residuals carry all that the likelihood says of the simulated values."""
    kind = type(term.likelihood)
    if getattr(term.likelihood, "relative", None) is not None:
        return kind is families.Laplace
    if term.sides.any():
        return kind is families.Laplace  # whose kinks have no Hessian
    return kind in families.BUILT_IN and kind is not families.Ar1


def count_variance(term: Term, mean: Array, values: Values) -> Array | None:
    """The variance of counts or waiting times; None for any other likelihood."""
    likelihood = term.likelihood
    if isinstance(likelihood, families.NegativeBinomial):
        variance: Array = mean + mean**2 / likelihood.arguments_at(values)["size"]
        return variance
    if isinstance(likelihood, families.Poisson | families.Exponential):
        return mean if isinstance(likelihood, families.Poisson) else mean**2
    return None


def working_residuals(term: Term, simulated: Array, values: Values) -> WorkingResiduals:
    """For a term's `simulated` values in calibration, which are not divided by sigma."""
    pairs, likelihood = term.calibration, term.likelihood
    assert pairs is not None
    misfit = pairs.clipped(simulated) - pairs.observed
    floor = _MIN_MEAN * (float(np.abs(pairs.observed).max()) or 1.0)
    if (variance := count_variance(term, np.maximum(simulated, floor), values)) is not None:
        return WorkingResiduals(np.sqrt(variance), misfit / np.sqrt(variance))
    if not isinstance(likelihood, families.Normal):  # a rough scale, for a user's own
        sd = np.full(misfit.size, max(math.sqrt(np.mean(misfit**2)), floor))
        return WorkingResiduals(sd, misfit / sd)
    errors, sd = likelihood.standardised(pairs, simulated, values)
    errors = np.where(misfit == 0, 0.0, -errors)
    if isinstance(likelihood, families.Lognormal):
        return WorkingResiduals(sd * np.maximum(simulated, 1e-100), errors)
    if isinstance(likelihood, families.Laplace):
        return WorkingResiduals(sd, np.sign(errors))
    if isinstance(likelihood, families.StudentT):
        df = likelihood.arguments_at(values)["df"]
        root = math.sqrt((df + 1) / (df + 3))
        return WorkingResiduals(sd / root, (df + 1) * errors / (df + errors**2) / root)
    return WorkingResiduals(sd, errors)
