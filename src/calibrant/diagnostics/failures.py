"""Where in the ranges runs fail."""

import math
from collections.abc import Iterator
from typing import NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray

from calibrant.diagnostic import Diagnostic
from calibrant.diagnostics.run_history import RunHistory
from calibrant.diagnostics.summary import StudySummary
from calibrant.problem.space import Space
from calibrant.series import Array
from calibrant.wording import counted, show

_Mask: TypeAlias = NDArray[np.bool_]

_BEYOND_CHANCE = 15.0  # G, for the best of all cuts in one parameter: about 1 in 200 by chance
_RARE, _MOST_CUTS, _MOST_REGIONS = 0.01, 2, 3
_NEAR = 0.02  # of a range


class _Cut(NamedTuple):
    """The runs `inside` one side of a value of one parameter, and how far the failures say so."""

    g: float
    words: str
    inside: _Mask


def judge(
    summary: StudySummary, trail: RunHistory, warned: list[Diagnostic]
) -> Iterator[Diagnostic]:
    """The warning, with its count and cause, is the evidence."""
    if not warned:
        answer = f"None of {counted(summary.runs, 'run')} failed."
        yield Diagnostic("failures", "sound" if summary.runs else "not judged", answer)
        return
    evidence, mend = str(warned[0]), "Mend the cause, which is shown under Failed runs"
    failed = (trail.runs["status"] == "failed").to_numpy()
    if summary.failed == summary.runs or not failed.any():
        answer = "Every run failed." if summary.failed == summary.runs else "Some runs failed."
        yield Diagnostic("failures", "doubtful", answer, evidence, f"{mend}.")
        return
    points = trail.points(trail.runs)
    if regions := _regions(summary.problem, points, failed):
        answer = _in_words(regions, failed, is_sample=len(trail.runs) < summary.runs)
        advice = f"{mend}, or keep the search out with a bound or a constraint."
        if _is_near_best(summary, points[failed]):
            advice = f"The best run lies beside failed ones, which may hide a better fit. {mend}."
        yield Diagnostic("failures", "doubtful", answer, evidence, advice)
    elif summary.failed < _RARE * summary.runs:
        answer = "Runs fail only rarely, and in no one part of the ranges."
        yield Diagnostic("failures", "sound", answer, evidence)
    else:
        answer = "Runs fail, but not clearly in any one part of the ranges."
        advice = f"{mend}. If it is chance, such as a busy machine, give the model retries."
        yield Diagnostic("failures", "doubtful", answer, evidence, advice)


def _regions(space: Space, points: Array, failed: _Mask) -> list[list[_Cut]]:
    """Where most fail, then where most of the others do: a model may fail in several ways."""
    regions: list[list[_Cut]] = []
    rest = np.ones(failed.size, dtype=bool)
    while len(regions) < _MOST_REGIONS and (cuts := _cuts(space, points, failed, rest)):
        regions.append(cuts)
        rest = rest & ~cuts[-1].inside
    return regions


def _in_words(regions: list[list[_Cut]], failed: _Mask, *, is_sample: bool) -> str:
    inside = np.logical_or.reduce([cuts[-1].inside for cuts in regions])
    share = failed[inside].sum() / failed.sum()
    how = "" if share == 1 else "mostly " if share > 2 / 3 else "more often "
    places = ", or where ".join(" and ".join(cut.words for cut in cuts) for cuts in regions)
    there, elsewhere = (f"{failed[side].sum():,} of {side.sum():,}" for side in (inside, ~inside))
    sampled = " in a sample of the runs" if is_sample else ""
    return f"Runs fail {how}where {places}: {there} there{sampled}, and {elsewhere} elsewhere."


def _cuts(space: Space, points: Array, failed: _Mask, inside: _Mask) -> list[_Cut]:
    """The cut that best parts failures from successes, then the best within its failing side."""
    cuts: list[_Cut] = []
    while len(cuts) < _MOST_CUTS:
        found = [c for i in range(space.dimension) for c in _in(space, i, points, failed, inside)]
        best = max(found, key=lambda cut: cut.g, default=None)
        if best is None or best.g < _BEYOND_CHANCE + 2 * math.log(space.dimension):
            break
        same_side = bool(cuts) and cuts[0].words.split()[:-1] == best.words.split()[:-1]
        cuts, inside = [best] if same_side else [*cuts, best], best.inside
        if same_side:  # the failures only grow commoner that way
            break
    return cuts


def _in(space: Space, i: int, points: Array, failed: _Mask, among: _Mask) -> Iterator[_Cut]:
    name, choices, column = space.names[i], space.free[i].choices, points[:, i]
    among = among & np.isfinite(column)
    levels, places, made = np.unique(column[among], return_inverse=True, return_counts=True)
    if levels.size < 2:
        return
    lost = np.bincount(places, failed[among]).astype(np.float64)
    total, total_lost = made.sum(), lost.sum()
    if not choices:
        made, lost = np.cumsum(made)[:-1], np.cumsum(lost)[:-1]
    g = _log_chance(lost, made) + _log_chance(total_lost - lost, total - made)
    g = 2 * (g - _log_chance(np.array(total_lost), np.array(total)))
    is_worse = lost / made > total_lost / total
    at = int(np.argmax(g * is_worse if choices else g))
    if choices:
        words, side = f"is {show(choices[int(levels[at])])}", column == levels[at]
    else:
        edge = _roundest_between(levels[at], levels[at + 1])
        words = f"is {'below' if is_worse[at] else 'above'} {edge:.12g}"
        side = column < edge if is_worse[at] else column > edge
    yield _Cut(float(g[at]), f"{name} {words}", among & side)


def _log_chance(lost: Array, made: NDArray[np.intp]) -> Array:
    """The binomial log-likelihood of so many failures, at their own share."""
    from scipy.special import xlogy

    chance: Array = xlogy(lost, lost / made) + xlogy(made - lost, 1 - lost / made)
    return chance


def _roundest_between(low: float, high: float) -> float:
    middle = (low + high) / 2
    rounded = (float(f"{middle:.{digits}g}") for digits in range(1, 17))
    return 0.0 if low < 0 < high else next((x for x in rounded if low < x < high), middle)


def _is_near_best(summary: StudySummary, points: Array) -> bool:
    problem = summary.problem
    if not summary.best:
        return False
    with np.errstate(all="ignore"):
        gaps = np.abs(problem.to_unit(points) - problem.to_unit(problem.point(summary.best)))
    return bool((gaps.max(axis=1) < _NEAR).any())
