"""Whether more runs would change the result."""

import dataclasses
import math
from collections.abc import Iterator
from functools import partial

import numpy as np

from calibrant.problem.mixing import ENOUGH, MIXED
from calibrant.report.account import Account
from calibrant.report.front import front_of, hypervolumes
from calibrant.report.posterior import Posterior
from calibrant.report.remarks import Remark, percent
from calibrant.report.residuals import fitted, is_exact
from calibrant.report.sample_doubts import fewest_effective
from calibrant.report.text import counted
from calibrant.report.uncertainty import uncertainty_of
from calibrant.report.verdict.trail import Trail
from calibrant.report.verdict.trend import noisy_trend, trend
from calibrant.report.waves import wave_records

_say = partial(Remark, "convergence")

_LOCAL = ("least-squares", "climb")
_ADVANCING, _SHRINKING = 0.02, 0.5
_GO_ON = "Raise max_runs; the study goes on from its stored runs."


def question(account: Account) -> str:
    """How the question is put for a method that does not search; empty for one that does."""
    posterior = account.final_posterior
    if account.last_method == "history-matching":
        return "Has the region settled?"
    if posterior and posterior.chains:
        return "Have the chains mixed?"
    return "Are there enough samples?" if account.family == "infer" else ""


def why_it_stopped(account: Account) -> str:
    """As a sentence, without the advice that a reason may end in."""
    reason = account.reason if account.stopped == "finished" else account.reason.partition(";")[0]
    return f"{'Not ended' if account.stopped == 'unfinished' else 'Stopped'}: {reason}."


def judge(account: Account, trail: Trail, warned: list[Remark]) -> Iterator[Remark]:
    """No sentence calls it sound where a warning doubts it."""
    found = list(_answers(account, trail))
    first, *others = [*warned, *(r for r in found if r.status == "doubtful" or not warned)] or [
        _say("not judged", "The stored runs cannot tell.")
    ]
    evidence = f"{first.evidence} {why_it_stopped(account)}".lstrip()
    yield dataclasses.replace(first, evidence=evidence)
    yield from others


def is_short_of_best(account: Account, trail: Trail) -> bool:
    """Whether the best run may be far from the best fit, so that its faults are not the model's."""
    found = uncertainty_of(account)
    if account.family == "design" or (found and found.footing == "slope"):
        return True
    is_search = account.family != "infer"
    return is_search and any(each.status != "sound" for each in _answers(account, trail))


def _answers(account: Account, trail: Trail) -> Iterator[Remark]:
    front = front_of(account)
    if account.last_method == "history-matching":
        yield from _region(account)
    elif account.family == "infer":
        yield _samples(account.final_posterior)
    elif account.stopped in ("unfinished", "interrupted"):
        advice = "Wait for it to end, or repeat the command to resume."
        yield _say("not judged", "The search has not come to its end.", advice=advice)
    elif account.stopped == "threshold":
        advice = "To find the lowest loss that there is, remove the threshold."
        yield _say("sound", "The search reached the loss that was asked for.", advice=advice)
    elif front and len(front.objectives) > 1 and account.family in ("evolve", ""):
        yield from _front(account)
    elif _is_exact(account):
        yield _say("sound", "The search has found a fit that leaves nothing to gain.")
    elif account.family == "design":
        yield _say(
            "not judged",
            f"{account.last_method} spreads its runs over the ranges, so its best run is only the "
            "best of those tried.",
            advice='To find the best values, add a stage of "auto".',
        )
    elif account.family == "optimise" and _ended_itself(account):
        is_local = account.last_method in _LOCAL
        yield _say(
            "sound",
            f"The search converged{' to the minimum nearest its start' if is_local else ''}.",
            advice='To look for a better minimum elsewhere, try "auto".' if is_local else "",
        )
    else:
        yield from _cut_short(account, trail)


def _is_exact(account: Account) -> bool:
    problem = account.problem
    is_plain = problem.has_residuals and not (problem.stochastic or problem.penalties)
    return is_plain and all(map(is_exact, fitted(account)))


def _ended_itself(account: Account) -> bool:
    """By its own test, and not because the steps that were asked for are done."""
    return account.stopped == "finished" and not account.reason.endswith("are done")


def _more(account: Account) -> str:
    if account.stopped == "max_time":
        return "Repeat the command to go on, or raise max_time."
    return _GO_ON if account.stopped == "max_runs" else 'Add a stage of "auto" to go on from here.'


def _cut_short(account: Account, trail: Trail) -> Iterator[Remark]:
    found = uncertainty_of(account)
    footing = (
        found.footing if found and any(e.standard_error for e in found.estimates.values()) else ""
    )
    if footing == "bottom":
        advice = (
            "" if account.last_method in _LOCAL else "More runs may find a better one elsewhere."
        )
        evidence = "By the slopes there, the best run is within a standard error of it."
        yield _say("sound", "The search has reached a minimum.", evidence, advice)
    elif footing != "slope" and trail.losses.size:  # a slope has its warning
        yield (noisy_trend if account.problem.stochastic else trend)(account, trail, _more(account))


def _front(account: Account) -> Iterator[Remark]:
    runs, volumes = hypervolumes(account)
    known = np.isfinite(runs + volumes)
    runs, volumes = runs[known], volumes[known]
    if runs.size < 4 or not volumes[-1] > 0:
        answer = "The front has had too few generations to show whether it has settled."
        yield _say("not judged", answer, advice=_more(account))
        return
    then = max(int(np.searchsorted(runs, runs[-1] - np.ptp(runs) / 3, "right")) - 1, 0)
    gain = 1 - volumes[: then + 1].max() / volumes[-1]
    change = f"grew by {percent(gain)}" if gain > 0 else "did not grow"
    evidence = (
        f"Its hypervolume {change} over the last {counted(int(runs[-1] - runs[then]), 'run')}."
    )
    if gain > _ADVANCING:
        yield _say("doubtful", "The front was still advancing.", evidence, _more(account))
    else:
        yield _say("sound", "The front has settled.", evidence)


def _samples(posterior: Posterior | None) -> Remark:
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


def _region(account: Account) -> Iterator[Remark]:
    """The method's own warnings are all about this."""
    yield from (_say("doubtful", warning) for warning in account.findings.warnings or ())
    volumes = [wave["volume"] for wave in wave_records(account)]
    if account.findings.warnings or not all(volumes):
        return
    if len(volumes) < 2:
        yield _say("not judged", "That takes at least two waves to tell.", advice=_GO_ON)
        return
    evidence = f"The last wave left {percent(volumes[-1] / volumes[-2])} of the one before."
    if volumes[-1] < _SHRINKING * volumes[-2]:
        yield _say("doubtful", "The region was still shrinking.", evidence, _GO_ON)
    else:
        yield _say("sound", "The region has all but stopped shrinking.", evidence)
