"""Warnings about the standard errors: why some are missing, and when they are too small."""

import math
from collections.abc import Iterator

from calibrant.diagnostic import Diagnostic
from calibrant.diagnostics.residual_statistics import (
    FEWEST_PAIRS,
    carried_over,
    fitted,
    is_exact,
    misses,
)
from calibrant.diagnostics.summary import StudySummary
from calibrant.diagnostics.uncertainty import Estimate, Uncertainty, uncertainty_of
from calibrant.errors import listing
from calibrant.problem.fit import Fit
from calibrant.wording import joined

WIDE = 0.5  # an interval's width over its value
MOST_PAIRS = 5

_CORRELATED = 0.99
_ONE_IN_A_HUNDRED = 2.33  # of the normal distribution

_CAUSES = {
    "stochastic": (
        "the model is stochastic, so small steps would measure its noise.",
        'For intervals, use the method "abc-smc".',
    ),
    "few": (
        "there are no more observations than parameters, so none is left to measure the noise.",
        "Add observations, or fix some parameters.",
    ),
    "maximum": ('combine = "maximum" has no slope where targets tie.', 'Use "sum" to get them.'),
}
_FOOTINGS = {
    "slope": Diagnostic(
        "convergence",
        "doubtful",
        "The search ended more than a standard error short of the best fit nearby, so the "
        "values and intervals are rough.",
        "The slopes at the best run point to a lower loss.",
        'Raise max_runs, or add a stage of "least-squares".',
    ),
    "constraint": Diagnostic(
        "parameters",
        "doubtful",
        "A constraint holds the fit back, and the intervals take no summary of it.",
        "The slopes at the best run point to a lower loss beyond it.",
        "Check that the constraint is meant, or build it in with an expression.",
    ),
}


def doubts_about(summary: StudySummary) -> Iterator[Diagnostic]:
    """Every warning that the linearisation at the best run gives cause for."""
    if summary.best and (table := summary.findings.tables.get("no_uncertainty")):
        cause, advice = _CAUSES[table["cause"][0]]
        yield Diagnostic(
            "parameters", "not judged", f"There are no standard errors: {cause}", "", advice
        )
    if not (uncertainty := uncertainty_of(summary)):
        return
    yield from _without_errors(uncertainty)
    yield from _poorly_known(summary, uncertainty)
    noisy = [fit for fit in fitted(summary) if not is_exact(fit)]
    if noisy and uncertainty.footing in _FOOTINGS:
        yield _FOOTINGS[uncertainty.footing]
    if uncertainty.footing != "slope":  # there, a pattern in the residuals is to be expected
        yield from _autocorrelation(noisy)


def is_wide(estimate: Estimate) -> bool:
    """Whether the interval is wide beside the value itself."""
    return (estimate.upper or 0) - (estimate.lower or 0) > WIDE * abs(estimate.value)


def _without_errors(uncertainty: Uncertainty) -> Iterator[Diagnostic]:
    by_state: dict[str, list[str]] = {}
    for name, estimate in uncertainty.estimates.items():
        by_state.setdefault(estimate.state, []).append(name)
    for state, names in by_state.items():
        if state == "flat":
            for name in names:
                yield Diagnostic(
                    "parameters",
                    "doubtful",
                    f"{name} has no effect on the fit near the best values, so its value is "
                    "arbitrary.",
                    "No step in it changed the residuals.",
                    "Check that the model uses it; then fix it, or add observations that depend "
                    "on it.",
                    (name,),
                )
        elif state == "unmeasured":
            yield Diagnostic(
                "parameters",
                "not judged",
                f"There is no standard error for {listing(names)}: the runs beside the best one "
                "failed, were refused, or differed too little.",
                "",
                "Any other interval takes that value as exact. Print the output to more digits, "
                "or set the parameter's step.",
                tuple(names),
            )
        elif state != "known":
            yield Diagnostic(
                "parameters",
                "doubtful",
                f"{joined(names)} are not separable: a change in one can be made up by the "
                "rest, so they have no standard errors.",
                "Some step in all of them together leaves the residuals as they are.",
                "Fix one of them, or add observations that tell them apart.",
                tuple(names),
            )


def _poorly_known(summary: StudySummary, uncertainty: Uncertainty) -> Iterator[Diagnostic]:
    estimates = uncertainty.estimates
    pairs = [
        (first, second, correlation)
        for first, second, correlation in uncertainty.pairs(_CORRELATED)
        if is_wide(estimates[first]) and is_wide(estimates[second])
    ][:MOST_PAIRS]
    for first, second, correlation in pairs:
        yield Diagnostic(
            "parameters",
            "doubtful",
            f"{first} and {second} are hardly separable (correlation {correlation:.4f}): a change "
            "in one can be made up by the other.",
            "The interval of each is wider than half its value.",
            "Fix one of them, or add observations that tell them apart.",
            (first, second),
        )
    named = {name for pair in pairs for name in pair[:2]}
    for name, estimate in estimates.items():
        low, high = summary.problem.parameters[name].bounds
        if estimate.lower is None or estimate.upper is None or name in named:
            continue
        if estimate.lower <= low and estimate.upper >= high:
            yield Diagnostic(
                "parameters",
                "doubtful",
                f"{name} has too little effect of its own to be fitted, beside what the model "
                "misses: its interval spans its whole range.",
                f"Its standard error is {estimate.standard_error:.3g}.",
                "Fix it, or add observations that depend on it.",
                (name,),
            )


def widening(summary: StudySummary) -> float:
    """By how much the standard errors are too small, for residuals that are autocorrelated."""
    return _factor(max(_lags(fitted(summary)).values(), default=0))


def _factor(lag: float) -> float:
    """By how much the error of a mean grows under first-order autoregression."""
    return math.sqrt((1 + lag) / (1 - lag))


def _lags(fits: list[Fit]) -> dict[str, float]:
    return {
        fit.term.label: lag
        for fit in fits
        if fit.simulated.size >= FEWEST_PAIRS
        and not is_exact(fit)
        and (lag := carried_over(misses(fit), _ONE_IN_A_HUNDRED))
    }


def _autocorrelation(fits: list[Fit]) -> Iterator[Diagnostic]:
    if found := _lags(fits):
        worst = max(found.values())
        yield Diagnostic(
            "residuals",
            "doubtful",
            f"The residuals of {listing(found)} are autocorrelated ({worst:.2f} from one to the "
            f"next), so the intervals are too narrow, perhaps {_factor(worst):.1f} times.",
            "Independent errors would do that less than once in a hundred fits.",
            "Look in the residuals for what the model misses, or aggregate the observations.",
        )
