"""What stored runs tell of the parameters, where there are no intervals."""

import itertools
from collections.abc import Iterator
from functools import partial

import numpy as np

from calibrant.diagnostic import Diagnostic
from calibrant.diagnostics.convergence import is_short_of_best
from calibrant.diagnostics.posterior import rank_correlations, shares_below
from calibrant.diagnostics.run_history import RunHistory
from calibrant.diagnostics.standard_errors import MOST_PAIRS
from calibrant.diagnostics.summary import StudySummary
from calibrant.series import Array
from calibrant.wording import are, joined, percent

_say = partial(Diagnostic, "parameters")

_MOVED, _SCATTERED = 0.1, 0.3  # of a range
_RIDGE, _FEWEST_ALIKE = 0.9, 10
_FEWEST_GOOD, _AS_WIDE = 30, 0.85


def by_runs(
    summary: StudySummary, trail: RunHistory, names: list[str], told: set[str]
) -> Iterator[Diagnostic]:
    """Runs can show that a parameter is open, but never that it is not.

    Those that a warning has `told` of are tested too: one without effect may rest on a bound.
    """
    problem, told, evidence = summary.problem, set(told), ""
    tests = [] if problem.stochastic else [_without_effect, _scattered]
    # Far from the minimum, a few runs have the same loss by chance.
    is_few = trail.losses.size and len(trail.alike) < _FEWEST_ALIKE
    if tests and is_few and is_short_of_best(summary, trail):
        tests.remove(_scattered)
    tests += [_unpreferred] if summary.kind == "design" else []
    if tests and names and trail.losses.size:
        varied = np.flatnonzero(np.ptp(trail.units, axis=0) > 0)  # a stage may hold some
        places = {problem.names[i]: int(i) for i in varied if problem.names[i] in names}
        for test in tests:
            for remark in list(test(trail, places)):
                places = {name: i for name, i in places.items() if name not in remark.names}
                told.update(remark.names)
                yield remark
        span = np.ptp(trail.alike[:, list(places.values())], axis=0).max(initial=0)
        if 0 < span <= _SCATTERED and len(trail.alike) > len(places) and not problem.stochastic:
            evidence = (
                f"The {len(trail.alike):,} runs that fit about as well as the best keep within "
                f"{percent(span)} of each range, but a search need not try every fit."
            )
    if rest := [name for name in names if name not in told]:
        whose = "the parameters are" if len(rest) == problem.dimension > 1 else are(rest)
        answer = f"There are no intervals to tell how well {whose} determined."
        sampler = "abc-smc" if problem.stochastic else "metropolis"
        advice = f'For intervals, add a stage of a sampler, such as "{sampler}".'
        yield _say("not judged", answer, evidence, advice if problem.has_residuals else "")


def _without_effect(trail: RunHistory, places: dict[str, int]) -> Iterator[Diagnostic]:
    best = int(trail.losses.argmin())
    differs = trail.units != trail.units[best]
    for name, i in places.items():
        line = differs.sum(axis=1) == differs[:, i]  # the runs that differ in nothing else
        values = np.unique(trail.units[line, i])
        if values.size > 2 and np.ptp(values) > _MOVED and not np.ptp(trail.losses[line]):
            yield _say(
                "doubtful",
                f"{name} has no effect on the loss at the best values, so its value is arbitrary.",
                f"{values.size:,} runs that differ only in it have the very same loss.",
                "Check that the model uses it; then fix it, or add observations that depend on it.",
                (name,),
            )


def _scattered(trail: RunHistory, places: dict[str, int]) -> Iterator[Diagnostic]:
    alike = trail.alike
    spans = {n: span for n, i in places.items() if (span := np.ptp(alike[:, i])) > _SCATTERED}
    runs = f"The {len(alike):,} runs that fit about as well as the best"
    for remark in list(_ridges(alike, {name: places[name] for name in spans}, runs)):
        spans = {name: span for name, span in spans.items() if name not in remark.names}
        yield remark
    if spans:
        yield _say(
            "doubtful",
            f"{are(spans)} not determined: very different values fit alike.",
            f"{runs} span {'at least ' * (len(spans) > 1)}{percent(min(spans.values()))} of "
            f"{'each' if len(spans) > 1 else 'its'} range.",
            "Fix what is open, or add observations that depend on it.",
            tuple(spans),
        )


def _unpreferred(trail: RunHistory, places: dict[str, int]) -> Iterator[Diagnostic]:
    """The best tenth of a design against all of it; Spear and Hornberger (1980)."""
    good = trail.losses <= np.quantile(trail.losses, 0.1)
    if good.sum() < _FEWEST_GOOD:
        return
    names = []
    for name, i in places.items():
        ranks = shares_below(np.sort(trail.units[:, i]), trail.units[:, i])
        if ranks[good].std() > _AS_WIDE * ranks.std():
            names.append(name)
    if names:
        yield _say(
            "not judged",
            f"These runs do not narrow down {joined(names)}.",
            f"The best tenth of the runs ({good.sum():,}) are spread over "
            f"{'each' if names[1:] else 'its'} range as widely as all of them.",
            'It may have no effect, or a stronger parameter may hide it. A stage of "auto" tells.',
            tuple(names),
        )


def _ridges(units: Array, places: dict[str, int], runs: str) -> Iterator[Diagnostic]:
    # A search makes many runs at each of its few ends, and any two ends lie on a line.
    cells = np.unique(np.round(units[:, list(places.values())] * 20), axis=0)
    if len(places) < 2 or len(cells) < 5:
        return
    matrix, names = rank_correlations(list(cells.T)), list(places)
    pairs = [p for p in itertools.combinations(range(len(names)), 2) if abs(matrix[p]) > _RIDGE]
    for i, j in pairs[:MOST_PAIRS]:
        yield _say(
            "doubtful",
            f"{names[i]} and {names[j]} are hardly separable: a change in one can be made up by "
            "the other.",
            f"{runs} lie along a ridge (rank correlation {matrix[i, j]:.2f}).",
            "Fix one of them, or add observations that tell them apart.",
            (names[i], names[j]),
        )
