"""Whether the residuals are more than noise."""

import math
from collections.abc import Iterator
from functools import partial
from typing import NamedTuple

import numpy as np

from calibrant.diagnostic import Diagnostic
from calibrant.diagnostics import convergence
from calibrant.diagnostics.posterior import rank_correlations
from calibrant.diagnostics.residual_statistics import (
    FEWEST_PAIRS,
    carried_over,
    fitted,
    is_exact,
    misses,
    pairing_of,
    root_mean_square,
)
from calibrant.diagnostics.run_history import RunHistory
from calibrant.diagnostics.summary import StudySummary
from calibrant.problem.fit import Fit
from calibrant.problem.pairing.keys import axis_of
from calibrant.series import Array
from calibrant.wording import joined, percent

_say = partial(Diagnostic, "residuals")

_BY_CHANCE = 0.005  # of each kind of pattern, in all the series together
_OFFSET, _UNEVEN = 0.5, 2.0  # in root mean square errors; and as a ratio of two
_OUTLYING = 6.0  # standard deviations of the rest, as their median size gives them
_FEWEST_RUNS, _BEYOND_RUNS = 30, 1.5
_MOST_DRAWS, _MOST_DRAWN_VALUES = 100, 1_000_000

_WORDS = {
    "offset": (
        "lie mostly to one side of 0",
        "Check the units and the datum, or give the model a parameter that can shift it.",
    ),
    "runs": (
        "are autocorrelated: the model misses in the same direction for long stretches",
        "Look in the residuals for what the model misses. If it is in the errors, aggregate the "
        'observations, or use the likelihood "ar1".',
    ),
    "curve": (
        "follow the simulated value: the model is too high at some levels and too low at others",
        "Look at the one-to-one figure for what the model misses.",
    ),
    "outlier": (
        "have outliers, which pull the fit toward them",
        'Check those observations. To give them less say, use the metric "mae", or the '
        'likelihood "student-t".',
    ),
    "spread": (
        "differ in size from low values to high, so the noisiest observations count for too much",
        "Give each observation a sigma, or the target a transform or a likelihood that suits.",
    ),
}


class _Pattern(NamedTuple):
    kind: str
    strength: float
    evidence: str


def judge(
    summary: StudySummary, trail: RunHistory, warned: list[Diagnostic]
) -> Iterator[Diagnostic]:
    """Each series is given the first pattern that it shows."""
    fits = fitted(summary)
    noisy = [fit for fit in fits if not is_exact(fit)]
    tested = [fit for fit in noisy if fit.simulated.size >= FEWEST_PAIRS]
    if warned:
        yield from warned
    elif not fits:
        yield _say("not judged", "Without observations, there are no residuals.")
    elif summary.problem.stochastic:
        yield _by_accepted_runs(summary, fits)
    elif not noisy:
        yield _say("sound", "The residuals are too small to matter.")
    elif not tested:
        yield _say("not judged", f"It takes {FEWEST_PAIRS} pairs in a series to see a pattern.")
    else:
        yield from _tested(summary, tested, _excuse(summary, trail))


def _by_accepted_runs(summary: StudySummary, fits: list[Fit]) -> Diagnostic:
    """Observations that came from the model would lie among its runs, as each run does.

    The runs were accepted for being near them, so this test can only err by passing.
    """
    ratios = {fit.term.label: _beyond_runs(summary, fit) for fit in fits}
    if beyond := {name: ratio for name, ratio in ratios.items() if ratio > _BEYOND_RUNS}:
        name = max(beyond, key=beyond.__getitem__)
        return _say(
            "doubtful",
            f"The model misses {joined(beyond)} by more than its own chance explains.",
            f"The observations of {name} are {beyond[name]:.1f} times as far from the mean of the "
            "accepted runs as the farthest of those runs is.",
            "Look at the predictive band for what the model misses. If it is the error of "
            "measurement, let the model add that.",
        )
    return _say(
        "not judged",
        "The model is stochastic, so one run's residuals have patterns of their own chance.",
        advice="Look at the figures for misses that recur from run to run.",
    )


def _beyond_runs(summary: StudySummary, fit: Fit) -> float:
    """The observations' distance from the runs' mean, over the farthest run's; or else 0."""
    if "abc" not in summary.last.traits:
        return 0.0
    pairs = pairing_of(fit)
    rows = [pairs.simulated(fit.term.output(outputs)) for _, outputs in summary.simulations]
    runs = np.unique(np.reshape(rows, (len(rows), pairs.observed.size)), axis=0)
    if len(runs) < _FEWEST_RUNS:
        return 0.0
    distances = np.linalg.norm(np.vstack([pairs.observed, runs]) - runs.mean(axis=0), axis=1)
    return float(distances[0] / distances[1:].max())


def _tested(summary: StudySummary, fits: list[Fit], excuse: str) -> Iterator[Diagnostic]:
    from scipy.special import ndtri

    deviations = -float(ndtri(_BY_CHANCE / len(fits)))
    errors = {fit.term.label: _standardised(summary, fit) for fit in fits}
    kinds: dict[str, dict[str, _Pattern]] = {}
    for fit in fits:
        if pattern := _pattern(fit, errors[fit.term.label], deviations):
            kinds.setdefault(pattern.kind, {})[fit.term.label] = pattern
    for kind, found in kinds.items():
        name = max(found, key=lambda label: found[label].strength)
        words, advice = _WORDS[kind]
        evidence = f"{f'For {name}, the' if len(found) > 1 else 'The'} {found[name].evidence}."
        yield _say(
            "not judged" if excuse else "doubtful",
            f"The residuals of {joined(found)} {words}.",
            evidence,
            excuse or advice,
        )
    if not kinds:
        count = sum(each.size for each in errors.values())
        yield _say(
            "sound",
            "The residuals show no clear pattern.",
            f"Over {count:,} pairs, no offset, autocorrelation, outlier, or trend in their level "
            "or size is both large and beyond chance.",
        )


def _excuse(summary: StudySummary, trail: RunHistory) -> str:
    """Where the best run is no close fit, a pattern need not be the model's fault."""
    named = summary.findings.best
    if named and named.why:
        return "A compromise fits no target as well as it could. Fit each alone to test the model."
    if convergence.is_short_of_best(summary, trail):
        return "This may only be because the best run is no close fit. Let an optimiser converge."
    return ""


def _pattern(fit: Fit, errors: Array, deviations: float) -> _Pattern | None:
    pairs, count = pairing_of(fit), errors.size
    if (
        fit.term.likelihood.name == "ar1"
    ):  # it expects runs, which the other tests would take for theirs
        return None
    errors = errors / (root_mean_square(errors) or 1.0)
    offset = float(errors.mean())
    if abs(offset) > max(_OFFSET, (deviations + 0.3) / math.sqrt(count)):  # on either side
        side, size = "high" if offset > 0 else "low", np.mean(fit.simulated - pairs.observed)
        return _Pattern("offset", abs(offset), f"model is too {side} by {abs(size):.3g} on average")
    if axis_of(pairs.keys) is not None and (
        lag := carried_over(errors[pairs.sequence[0]], deviations)
    ):
        return _Pattern("runs", lag, f"correlation from one to the next is {lag:.2f}")
    if not np.ptp(fit.simulated):
        return None
    by_level = errors[np.argsort(fit.simulated, kind="stable")]
    if lag := carried_over(by_level, deviations):
        return _Pattern("curve", lag, f"correlation between neighbours in level is {lag:.2f}")
    low, high = (
        root_mean_square(by_level[: count // 3]),
        root_mean_square(by_level[-(count // 3) :]),
    )
    trend = rank_correlations([fit.simulated, np.abs(errors)])[0, 1]
    ratio = max(low, high) / max(min(low, high), 1e-9)
    is_even = fit.term.likelihood.name in ("normal", "lognormal", "student-t")  # counts never are
    if is_even and ratio > _UNEVEN and abs(trend) > (deviations + 0.3) / math.sqrt(count):
        larger, smaller = ("highest", "lowest")[:: 1 if high > low else -1]
        evidence = (
            f"{larger} third of the values have errors {ratio:.2g} times those of the {smaller}"
        )
        return _Pattern("spread", ratio, evidence)
    return _outliers(fit, errors)


def _outliers(fit: Fit, errors: Array) -> _Pattern | None:
    """They matter only where errors are squared. A few pairs give a rough scale, so a wider bar."""
    term, sizes = fit.term, np.abs(errors)
    is_squared = term.likelihood.name in ("normal", "lognormal") and term.metric_name != "mae"
    scale = float(np.median(sizes)) / 0.6745
    far = sizes > _OUTLYING * (1 + FEWEST_PAIRS / sizes.size) * scale
    share = float(np.sum(sizes[far] ** 2) / np.sum(sizes**2))
    if not (is_squared and scale and share > 0.5 and far.mean() <= 0.1):
        return None
    worst = pairing_of(fit).observed[sizes.argmax()]
    evidence = (
        f"observation that is missed most is {worst:.4g}, and {percent(share)} of the squared "
        f"error comes from {far.sum()} of the {sizes.size:,} pairs"
    )
    return _Pattern("outlier", share, evidence)


def _standardised(summary: StudySummary, fit: Fit) -> Array:
    """The misses, over the spread that a declared likelihood expects at each pair."""
    term, pairs = fit.term, pairing_of(fit)
    is_plain = term.likelihood.name in ("normal", "student-t", "ar1", "lognormal", "function")
    if is_plain and not getattr(term.likelihood, "relative", None):
        return misses(fit)
    values, rng = summary.problem.constants | summary.best, np.random.default_rng(0)
    count = int(np.clip(_MOST_DRAWN_VALUES // fit.simulated.size, 16, _MOST_DRAWS))
    draws = [term.likelihood.draw(pairs, fit.simulated, values, rng) for _ in range(count)]
    if not (known := [draw for draw in draws if draw is not None]):
        return misses(fit)
    spread = np.std(known, axis=0)
    return (fit.simulated - pairs.observed) / np.where(spread > 0, spread, np.inf)
