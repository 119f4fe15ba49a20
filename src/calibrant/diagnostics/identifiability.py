"""Which parameters the study determines: by intervals, or else as far as the runs can tell."""

import dataclasses
import math
from collections.abc import Iterator
from functools import partial
from typing import NamedTuple

import numpy as np

from calibrant.diagnostic import Diagnostic
from calibrant.diagnostics.front import front_of
from calibrant.diagnostics.posterior import PosteriorSummary
from calibrant.diagnostics.run_history import RunHistory
from calibrant.diagnostics.sample_quality import is_telling
from calibrant.diagnostics.sensitivity import Ranking, rankings
from calibrant.diagnostics.spread import by_runs
from calibrant.diagnostics.standard_errors import WIDE, widening
from calibrant.diagnostics.summary import StudySummary
from calibrant.diagnostics.uncertainty import Uncertainty, uncertainty_of
from calibrant.wording import are, percent

_say = partial(Diagnostic, "parameters")

_NARROW = 0.1  # of a range, or of the prior's interval
_CLEAR_CHOICE = 0.9
_SLIGHT = 0.01


class _Width(NamedTuple):
    """A 90% interval's width over the value, and over the range or the prior's interval."""

    of_value: float
    of_range: float

    @property
    def is_narrow(self) -> bool:
        return self.of_value <= WIDE or self.of_range <= _NARROW


def judge(
    summary: StudySummary, trail: RunHistory, warned: list[Diagnostic]
) -> Iterator[Diagnostic]:
    """The warnings, and then a sentence on the parameters that none of them names."""
    yield from warned
    named = {name for remark in warned for name in remark.names}
    rest = [name for name in summary.problem.names if name not in named]
    front, ranked = front_of(summary), rankings(summary)
    if summary.kind == "sampler":
        yield from _by_samples(summary.final_posterior, rest)
    elif found := uncertainty_of(summary):
        yield from _by_errors(summary, found, rest)
        yield from by_runs(
            summary, trail, [n for n in summary.problem.names if n not in found.estimates], named
        )
    elif summary.kind == "design" and ranked and ranked[0].target == "loss":
        yield from _by_sensitivity(ranked[0], rest)
    elif front and len(front.objectives) > 1:
        answer = "A front has no one best value: the parameters change along it."
        yield _say(
            "not judged", answer, advice="Pick the weights, and fit one loss, for intervals."
        )
    else:
        is_explained = any(remark.status == "not judged" for remark in warned)
        remarks = by_runs(summary, trail, list(summary.problem.names), named)
        yield from (each for each in remarks if each.status == "doubtful" or not is_explained)


def _by_errors(summary: StudySummary, found: Uncertainty, names: list[str]) -> Iterator[Diagnostic]:
    widths, factor = {}, widening(summary)
    for name in names:
        each, parameter = found.estimates.get(name), summary.problem.parameters[name]
        if each and each.lower is not None and each.upper is not None:
            ends = np.array([each.lower, each.upper, *parameter.bounds])
            ends = np.log(ends) if parameter.scale == "log" else ends
            share = float(np.ptp(ends[:2]) / np.ptp(ends[2:]))
            widths[name] = _Width(
                factor * _over(each.upper - each.lower, each.value), factor * share
            )
    if found.footing == "slope" and widths:
        yield _say("not judged", f"{are(widths)} not judged until the search has converged.")
    elif factor == 1:
        yield from _by_widths(widths, "its range", "determined", "add observations")
    else:
        allowed = f" That is after widening {factor:.1f} times, for the autocorrelated residuals."
        for remark in _by_widths(widths, "its range", "determined", ""):
            advice = remark.advice and "Mend the pattern in the residuals first."
            yield dataclasses.replace(remark, evidence=remark.evidence + allowed, advice=advice)


def _by_samples(posterior: PosteriorSummary | None, names: list[str]) -> Iterator[Diagnostic]:
    if posterior is None or not is_telling(posterior):
        yield _say("not judged", "That takes samples that can be trusted.")
        return
    widths = {}
    for each in (each for each in posterior.free if each.name in names):
        lower, median, upper = each.interval
        if not each.labels:
            widths[each.name] = _Width(_over(upper - lower, median), each.narrowing)
        elif np.bincount(each.values.astype(int), each.weights).max() >= _CLEAR_CHOICE:
            yield _say(
                "sound", f"{each.name} is all but settled.", f"The shares are {each.shares}."
            )
        else:
            answer, evidence = f"{each.name} is still open.", f"The shares are {each.shares}."
            yield _say(
                "doubtful", answer, evidence, "Add observations that tell the choices apart."
            )
    verb = "confined" if posterior.is_region else "determined"
    remedy = "lower the tolerance, with more runs, or " if posterior.is_approximate else ""
    yield from _by_widths(widths, "the prior's", verb, f"{remedy}add observations")


def _by_widths(
    widths: dict[str, _Width], whole: str, verb: str, remedy: str
) -> Iterator[Diagnostic]:
    def widest(names: list[str]) -> str:
        name = max(
            names, key=lambda n: np.fmin(widths[n].of_value / WIDE, widths[n].of_range / _NARROW)
        )
        of_value, of_range = widths[name]
        sizes = [f"{percent(of_value)} of its value"] * (of_value < 10)
        sizes += [f"{percent(of_range)} of {whole}"] * math.isfinite(of_range)
        start = f"The widest 90% interval, that of {name}," if names[1:] else "Its 90% interval"
        return f"{start} spans {', and '.join(sizes)}." if sizes else ""

    if narrow := [name for name, width in widths.items() if width.is_narrow]:
        yield _say("sound", f"{are(narrow)} well {verb}.", widest(narrow))
    if loose := [name for name in widths if name not in narrow]:
        advice = f"Quote the interval with the value. To narrow it, {remedy}."
        yield _say("doubtful", f"{are(loose)} only loosely {verb}.", widest(loose), advice)


def _by_sensitivity(ranking: Ranking, names: list[str]) -> Iterator[Diagnostic]:
    key = "mu_star" if ranking.is_morris else "total_order"
    whole = ranking.records[0][key] if ranking.is_morris else 1.0
    most = {
        r["parameter"]: (r[key] + (r[f"{key}_margin"] or 0)) / (whole or 1) for r in ranking.records
    }
    if slight := [name for name in names if most.get(name, 1) < _SLIGHT]:
        of = "the strongest effect" if ranking.is_morris else "the variance"
        largest = f"at most {percent(top)}" if (top := max(most[n] for n in slight)) > 0 else "none"
        yield _say(
            "doubtful",
            f"{are(slight)} all but without effect on the loss.",
            f"Over the whole ranges, it comes to {largest} of {of}.",
            "Check that the model uses it; then fix it before a fit.",
        )
    if others := [name for name in names if name not in slight]:
        answer = f"How well {are(others)} determined takes a fit to tell."
        yield _say("not judged", answer, "This design measures only effects on the loss.")


def _over(width: float, value: float) -> float:
    return width / abs(value) if value else math.inf
