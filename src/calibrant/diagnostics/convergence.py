"""Whether more runs would change the result."""

import dataclasses
import math
from collections.abc import Iterator
from functools import partial

import numpy as np

from calibrant.diagnostic import Diagnostic
from calibrant.diagnostics.front import front_of, hypervolumes
from calibrant.diagnostics.posterior import PosteriorSummary
from calibrant.diagnostics.residual_statistics import fitted, is_exact
from calibrant.diagnostics.run_history import RunHistory
from calibrant.diagnostics.sample_quality import fewest_effective
from calibrant.diagnostics.summary import StudySummary
from calibrant.diagnostics.trend import noisy_trend, trend
from calibrant.diagnostics.uncertainty import uncertainty_of
from calibrant.diagnostics.warnings import method_diagnostics
from calibrant.numerics.mcmc_diagnostics import ENOUGH, MIXED
from calibrant.wording import counted, percent

_say = partial(Diagnostic, "convergence")

_ADVANCING, _SHRINKING = 0.02, 0.5
_GO_ON = "Raise max_runs; the study goes on from its stored runs."


def question(summary: StudySummary) -> str:
    """How the question is put for a method that does not search; empty for one that does."""
    posterior = summary.final_posterior
    if "nroy" in summary.last.traits:
        return "Has the region settled?"
    if posterior and posterior.chains:
        return "Have the chains mixed?"
    return "Are there enough samples?" if summary.kind == "sampler" else ""


def why_it_stopped(summary: StudySummary) -> str:
    """As a sentence, without the advice that a reason may end in."""
    reason = summary.reason if summary.stopped == "finished" else summary.reason.partition(";")[0]
    return f"{'Not ended' if summary.stopped == 'unfinished' else 'Stopped'}: {reason}."


def judge(
    summary: StudySummary, trail: RunHistory, warned: list[Diagnostic]
) -> Iterator[Diagnostic]:
    """No sentence calls it sound where a warning doubts it."""
    found = list(_answers(summary, trail))
    first, *others = [*warned, *(r for r in found if r.status == "doubtful" or not warned)] or [
        _say("not judged", "The stored runs cannot tell.")
    ]
    evidence = f"{first.evidence} {why_it_stopped(summary)}".lstrip()
    yield dataclasses.replace(first, evidence=evidence)
    yield from others


def is_short_of_best(summary: StudySummary, trail: RunHistory) -> bool:
    """Whether the best run may be far from the best fit, so that its faults are not the model's."""
    found = uncertainty_of(summary)
    if summary.kind == "design" or (found and found.footing == "slope"):
        return True
    is_search = summary.kind != "sampler"
    return is_search and any(each.status != "sound" for each in _answers(summary, trail))


def _answers(summary: StudySummary, trail: RunHistory) -> Iterator[Diagnostic]:
    front = front_of(summary)
    if "nroy" in summary.last.traits:
        yield from _region(summary)
    elif summary.kind == "sampler":
        yield _samples(summary.final_posterior)
    elif summary.stopped in ("unfinished", "interrupted"):
        advice = "Wait for it to end, or repeat the command to resume."
        yield _say("not judged", "The search has not come to its end.", advice=advice)
    elif summary.stopped == "threshold":
        advice = "To find the lowest loss that there is, remove the threshold."
        yield _say("sound", "The search reached the loss that was asked for.", advice=advice)
    elif front and len(front.objectives) > 1 and summary.kind in ("multiobjective", ""):
        yield from _front(summary)
    elif _is_exact(summary):
        yield _say("sound", "The search has found a fit that leaves nothing to gain.")
    elif summary.kind == "design":
        yield _say(
            "not judged",
            f"{summary.last.name} spreads its runs over the ranges, so its best run is only the "
            "best of those tried.",
            advice='To find the best values, add a stage of "auto".',
        )
    elif summary.last.converged:
        is_local = "local" in summary.last.traits
        yield _say(
            "sound",
            f"The search converged{' to the minimum nearest its start' if is_local else ''}.",
            advice='To look for a better minimum elsewhere, try "auto".' if is_local else "",
        )
    else:
        yield from _cut_short(summary, trail)


def _is_exact(summary: StudySummary) -> bool:
    problem = summary.problem
    is_plain = problem.has_residuals and not (problem.stochastic or problem.penalties)
    return is_plain and all(map(is_exact, fitted(summary)))


def _more(summary: StudySummary) -> str:
    if summary.stopped == "max_time":
        return "Repeat the command to go on, or raise max_time."
    return _GO_ON if summary.stopped == "max_runs" else 'Add a stage of "auto" to go on from here.'


def _cut_short(summary: StudySummary, trail: RunHistory) -> Iterator[Diagnostic]:
    found = uncertainty_of(summary)
    footing = (
        found.footing if found and any(e.standard_error for e in found.estimates.values()) else ""
    )
    if footing == "bottom":
        advice = (
            "" if "local" in summary.last.traits else "More runs may find a better one elsewhere."
        )
        evidence = "By the slopes there, the best run is within a standard error of it."
        yield _say("sound", "The search has reached a minimum.", evidence, advice)
    elif footing != "slope" and trail.losses.size:  # a slope has its warning
        yield (noisy_trend if summary.problem.stochastic else trend)(summary, trail, _more(summary))


def _front(summary: StudySummary) -> Iterator[Diagnostic]:
    runs, volumes = hypervolumes(summary)
    known = np.isfinite(runs + volumes)
    runs, volumes = runs[known], volumes[known]
    if runs.size < 4 or not volumes[-1] > 0:
        answer = "The front has had too few generations to show whether it has settled."
        yield _say("not judged", answer, advice=_more(summary))
        return
    then = max(int(np.searchsorted(runs, runs[-1] - np.ptp(runs) / 3, "right")) - 1, 0)
    gain = 1 - volumes[: then + 1].max() / volumes[-1]
    change = f"grew by {percent(gain)}" if gain > 0 else "did not grow"
    evidence = (
        f"Its hypervolume {change} over the last {counted(int(runs[-1] - runs[then]), 'run')}."
    )
    if gain > _ADVANCING:
        yield _say("doubtful", "The front was still advancing.", evidence, _more(summary))
    else:
        yield _say("sound", "The front has settled.", evidence)


def _samples(posterior: PosteriorSummary | None) -> Diagnostic:
    """This stands only where no warning about the samples does."""
    if posterior is None:
        return _say("doubtful", "There are no samples yet.", advice=_GO_ON)
    size = fewest_effective(posterior)
    if posterior.chains:
        r_hats = [each.r_hat for each in posterior.free if not math.isnan(each.r_hat)]
        return _say(
            "sound",
            "The chains have mixed." if posterior.chains > 1 else "The chain's halves agree.",
            f"R-hat is at most {max(r_hats, default=1):.3f} (it should be under {MIXED}), and the "
            f"effective size at least {size:,.0f} ({ENOUGH} are wanted).",
            "" if posterior.chains > 1 else "One chain may miss a peak. Use several.",
        )
    return _say(
        "sound",
        "There are enough samples for the means and the intervals.",
        f"They are worth {size:,.0f} independent, equal draws.",
        "The tolerance still widens the posterior. To see by how much, lower it, with more runs."
        if posterior.is_approximate
        else "",
    )


def _region(summary: StudySummary) -> Iterator[Diagnostic]:
    """The method's own warnings are all about this."""
    yield from method_diagnostics(summary)
    volumes = [wave["volume"] for wave in summary.records("waves")]
    if summary.findings.warnings or not all(volumes):
        return
    if len(volumes) < 2:
        yield _say("not judged", "That takes at least two waves to tell.", advice=_GO_ON)
        return
    evidence = f"The last wave left {percent(volumes[-1] / volumes[-2])} of the one before."
    if volumes[-1] < _SHRINKING * volumes[-2]:
        yield _say("doubtful", "The region was still shrinking.", evidence, _GO_ON)
    else:
        yield _say("sound", "The region has all but stopped shrinking.", evidence)
