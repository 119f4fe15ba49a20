"""Whether a search that was stopped from outside had anything left to gain."""

import itertools
import math
from functools import partial

import numpy as np

from calibrant.diagnostic import Diagnostic
from calibrant.diagnostics.posterior import shares_below
from calibrant.diagnostics.run_history import RunHistory
from calibrant.diagnostics.summary import StudySummary
from calibrant.series import Rows
from calibrant.wording import counted

_say = partial(Diagnostic, "convergence")

# For each parameter and one more, before a level loss means anything.
_FEWEST_RUNS, _FEWEST_NOISY_RUNS = 20, 100
_STILL = 1e-4  # of a range
_MOST_FITTED, _UNEXPLAINED = 12, 0.02  # parameters; a share of the variance
_SHIFTED = 0.25  # of the runs' own spread
_CONFIRMING, _BLOCKS, _BEYOND_CHANCE = 0.15, 6, 3.0


def trend(summary: StudySummary, trail: RunHistory, more: str) -> Diagnostic:
    """By what the last third of the last stage gained, and by what lies around the best run."""
    first, last = trail.last_stage
    third = math.ceil((last - first + 1) / 3)
    before = np.flatnonzero(trail.numbers <= last - third)
    now = int(trail.losses.argmin())
    then = int(before[trail.losses[before].argmin()]) if before.size else now
    old, new, recent = trail.losses[then], trail.losses[now], counted(third, "run")
    if old - new > trail.margin and np.abs(trail.units[now] - trail.units[then]).max() > _STILL:
        evidence = f"The last {recent} took the loss from {old:.4g} to {new:.4g}."
        return _say("doubtful", "The search was still improving.", evidence, more)
    size, unproven = summary.problem.dimension + 1, "The search has not shown a minimum."
    if trail.losses.size < _FEWEST_RUNS * size:
        evidence = f"It has had {counted(trail.losses.size, 'run')}, which is too few to tell."
        return _say("doubtful", unproven, evidence, more)
    gain = _gain_nearby(summary, trail)
    if gain > trail.margin:
        evidence = f"The runs around the best one point to a loss of about {new - gain:.3g}."
        advice = 'Add a stage of "auto" to go on from here.'
        return _say("doubtful", "The search has stalled on a slope.", evidence, advice)
    if math.isnan(gain) and len(trail.alike) <= size and not summary.problem.discrete.any():
        evidence = f"Of the other runs, {len(trail.alike) - 1 or 'none'} came near the best loss."
        return _say("doubtful", unproven, evidence, more)
    change = "no better fit" if old == new else f"only a fall from {old:.6g} to {new:.6g}"
    advice = 'A search can also stall, or miss a better minimum. A stage of "auto" checks that.'
    return _say(
        "sound", "The loss has levelled off.", f"The last {recent} brought {change}.", advice
    )


def noisy_trend(summary: StudySummary, trail: RunHistory, more: str) -> Diagnostic:
    """The lowest loss is luck, so whole blocks of runs are compared; Mann and Whitney (1947)."""
    rows, size = np.flatnonzero(trail.numbers >= trail.last_stage[0]), summary.problem.dimension + 1
    searching = rows[: round((1 - _CONFIRMING) * rows.size)]  # the rest repeat the best points
    if rows.size < _FEWEST_RUNS * size:
        answer = "The runs are too few to tell a falling loss from the model's noise."
        return _say("not judged", answer, advice=more)

    def level(block: Rows) -> float:
        return float(np.median(trail.losses[block]))

    blocks = np.array_split(searching, _BLOCKS)
    old, new = min(blocks[:-2], key=level), min(blocks[-2:], key=level)
    beaten = shares_below(np.sort(trail.losses[new]), trail.losses[old]).mean()
    chance = math.sqrt((old.size + new.size + 1) / (12 * old.size * new.size))
    has_fallen = beaten > 0.5 + _BEYOND_CHANCE * chance and level(old) - level(new) > trail.margin
    # Runs that only close in on the same place have lower losses too.
    shift = np.abs(np.median(trail.units[new], axis=0) - np.median(trail.units[old], axis=0))
    evidence = (
        f"The median loss of a stretch of runs was at best {level(new):.4g} in the last third, "
        f"and {level(old):.4g} before."
    )
    if has_fallen and (shift > _SHIFTED * trail.units[old].std(axis=0)).any():
        return _say("doubtful", "The search was still improving.", evidence, more)
    can_settle = summary.kind == "optimiser" and "genetic" not in summary.last.traits
    if rows.size < _FEWEST_NOISY_RUNS * size or not can_settle:
        answer = "The loss shows no clear fall, but the model's noise may hide one."
        return _say("not judged", answer, evidence, more)
    advice = "More runs may still sharpen the values, as they average out the noise."
    return _say("sound", "The search has settled, within the model's noise.", evidence, advice)


def _gain_nearby(summary: StudySummary, trail: RunHistory) -> float:
    """What a bowl through the nearest runs promises within the bounds; NaN if none fits them."""
    from scipy.optimize import lsq_linear

    problem, best = summary.problem, trail.units[trail.losses.argmin()]
    free = ~problem.discrete & (np.ptp(trail.units, axis=0) > 0)
    same = (trail.units == best)[:, ~free].all(axis=1)
    steps, firsts = np.unique((trail.units - best)[same][:, free], axis=0, return_index=True)
    size = int(free.sum())
    terms = list(itertools.combinations_with_replacement(range(size), 2))
    count = 4 * (len(terms) + size + 1)
    if problem.constraints or not 0 < size <= _MOST_FITTED or len(steps) < count:
        return math.nan
    near = np.argsort(np.linalg.norm(steps, axis=1))[:count]
    scale, rise = np.abs(steps[near]).max(axis=0), trail.losses[same][firsts[near]]
    if not (scale.all() and np.ptp(rise)):
        return math.nan
    x, rise = steps[near] / scale, rise - rise.min()
    columns = np.column_stack([np.ones(count), x, *(x[:, i] * x[:, j] for i, j in terms)])
    weights, misfit, *_ = np.linalg.lstsq(columns, rise / rise.max(), rcond=1e-9)
    if not misfit.size or misfit[0] > _UNEXPLAINED * count * np.var(rise / rise.max()):
        return math.nan
    slope, curvature = weights[1 : size + 1], np.zeros((size, size))
    curvature[tuple(np.transpose(terms))] = weights[size + 1 :]
    bends, axes = np.linalg.eigh(curvature + curvature.T)
    roots = np.sqrt(np.maximum(np.abs(bends), 1e-3 * np.abs(bends).max() + 1e-12))
    room = np.minimum(-best[free], 0) / scale - 1e-9, np.maximum(1 - best[free], 0) / scale
    step = lsq_linear(roots[:, None] * axes.T, -(axes.T @ slope) / roots, room).x
    return -float(slope @ step + np.sum((roots * (axes.T @ step)) ** 2) / 2) * float(rise.max())
