"""Warnings about the standard errors: why some are missing, and when they are too small."""

import math
from collections.abc import Iterator

import numpy as np

from calibrant.problem.errors import listing
from calibrant.problem.fit import Fit
from calibrant.report.account import Account
from calibrant.report.uncertainty import Estimate, Uncertainty, uncertainty_of

_CORRELATED, _WIDE = 0.99, 0.5  # the latter an interval's width over its value
_MOST_PAIRS = 5
_EXACT = 1e-4  # misfit over the spread of the observations, below which no noise is left to test
_FEWEST_PAIRS, _AUTOCORRELATED = 10, 0.3
_ONE_IN_A_HUNDRED = 2.33  # of the normal distribution

_CAUSES = {
    "stochastic": "the model is stochastic, so small steps would measure its noise. Fix its seed, "
    "or use a method that samples the posterior.",
    "few": "there are no more observations than parameters, so none is left to measure the noise. "
    "Add observations, or fix some parameters.",
    "maximum": 'combine = "maximum" has no slope where targets tie. Use "sum" to get them.',
}
_FOOTINGS = {
    "slope": "The search ended more than a standard error short of the best fit nearby, so the "
    'values and intervals are rough. Raise max_runs, or add a stage of "least-squares".',
    "constraint": "A constraint holds the fit back, and the intervals take no account of it. "
    "Check that the constraint is meant, or build it in with an expression.",
}


def doubts_about(account: Account) -> Iterator[str]:
    """Every warning that the linearisation at the best run gives cause for."""
    if account.best and (table := account.findings.tables.get("no_uncertainty")):
        yield f"There are no standard errors: {_CAUSES[table['cause'][0]]}"
    if not (uncertainty := uncertainty_of(account)):
        return
    yield from _without_errors(uncertainty)
    yield from _poorly_known(account, uncertainty)
    fits = [fit for fit in account.fits if fit.range == "calibrate" and fit.term.weight]
    noisy = [fit for fit in fits if not _is_exact(fit)]
    if noisy and uncertainty.footing in _FOOTINGS:
        yield _FOOTINGS[uncertainty.footing]
    if uncertainty.footing != "slope":  # there, a pattern in the residuals is to be expected
        yield from _autocorrelation(noisy)


def _without_errors(uncertainty: Uncertainty) -> Iterator[str]:
    by_state: dict[str, list[str]] = {}
    for name, estimate in uncertainty.estimates.items():
        by_state.setdefault(estimate.state, []).append(name)
    for state, names in by_state.items():
        if state == "flat":
            yield from (
                f"{name} has no effect on the fit near the best values, so its value is arbitrary. "
                "Check that the model uses it; then fix it, or add observations that depend on it."
                for name in names
            )
        elif state == "unmeasured":
            yield (
                f"There is no standard error for {listing(names)}: the runs beside the best one "
                "failed, were refused, or differed too little. The other intervals take that value "
                "as exact. Print the output to more digits, or set the parameter's step."
            )
        elif state != "known":
            yield (
                f"{_joined(names)} are not separable: a change in one can be made up by the "
                "rest, so they have no standard errors. Fix one of them, or add observations "
                "that tell them apart."
            )


def _poorly_known(account: Account, uncertainty: Uncertainty) -> Iterator[str]:
    estimates = uncertainty.estimates
    pairs = [
        (first, second, correlation)
        for first, second, correlation in uncertainty.pairs(_CORRELATED)
        if _is_wide(estimates[first]) and _is_wide(estimates[second])
    ][:_MOST_PAIRS]
    for first, second, correlation in pairs:
        yield (
            f"{first} and {second} are hardly separable (correlation {correlation:.4f}): a change "
            "in one can be made up by the other. Fix one of them, or add observations that tell "
            "them apart."
        )
    named = {name for pair in pairs for name in pair[:2]}
    for name, estimate in estimates.items():
        low, high = account.problem.parameters[name].bounds
        if estimate.lower is None or estimate.upper is None or name in named:
            continue
        if estimate.lower <= low and estimate.upper >= high:
            yield (
                f"{name} has too little effect of its own to be fitted: its interval spans its "
                "whole range. Fix it, or add observations that depend on it."
            )


def _autocorrelation(fits: list[Fit]) -> Iterator[str]:
    found = {}
    for fit in fits:
        if fit.pairing and fit.simulated.size >= _FEWEST_PAIRS:
            misses = (fit.simulated - fit.pairing.observed) / fit.pairing.sigma
            lag_one = float(misses[1:] @ misses[:-1] / (misses @ misses))
            if lag_one > max(_AUTOCORRELATED, _ONE_IN_A_HUNDRED / math.sqrt(misses.size)):
                found[fit.term.label] = lag_one
    if found:
        worst = max(found.values())
        # By how much the error of a mean grows under first-order autoregression.
        factor = math.sqrt((1 + worst) / (1 - worst))
        yield (
            f"The residuals of {listing(found)} are autocorrelated ({worst:.2f} from one to the "
            f"next), so the intervals are too narrow, perhaps {factor:.1f} times. Look in the "
            "residuals for what the model misses, or aggregate the observations."
        )


def _is_exact(fit: Fit) -> bool:
    assert fit.pairing is not None
    observed = fit.pairing.observed
    spread = float(observed.std()) or float(np.abs(observed).max())
    return math.sqrt(np.mean((fit.simulated - observed) ** 2)) <= _EXACT * spread


def _is_wide(estimate: Estimate) -> bool:
    return (estimate.upper or 0) - (estimate.lower or 0) > _WIDE * abs(estimate.value)


def _joined(names: list[str]) -> str:
    return f"{listing(names[:-1])} and {names[-1]}"
