"""What a history match says of its choices and its outcome."""

from collections.abc import Callable, Iterator

import numpy as np

from calibrant.errors import listing
from calibrant.methods.infer._history_matching.history import History, Verdict
from calibrant.methods.infer._history_matching.outputs import FLOOR, GROSS, Basis, Group, Outputs
from calibrant.series import Array

_MOST_RULES, _MOST_CULPRITS = 3, 2
_UNSETTLED = 0.25  # the share of a wave's runs that match, below which the region is too large


def plan(history: History, replications: int) -> str:
    """How points are judged, in one line."""
    outputs = history.outputs
    judged, observed = outputs.places.size, sum(p.pairs.observed.size for p in outputs.parts)
    rules = [_rule(group, alone=len(outputs.groups) == 1) for group in outputs.groups]
    if len(rules) > _MOST_RULES:
        rules[_MOST_RULES - 1 :] = ["the like of any other target"]
    clauses = [
        "waves through emulators" if history.emulates else "waves directly on the model",
        f"a point is ruled out if {' or '.join(rules)} is over {history.cutoff:g}",
    ]
    if any(group.guarded for group in outputs.groups):
        clauses[-1] += f", or any value of a short target is over {GROSS * history.cutoff:g}"
    if judged < observed:
        clauses.append(f"those values are evenly spaced among the {observed:,} observed")
    if replications > 1:
        clauses.append(f"{replications} replications a point give the model's variance")
    if names := _targets(outputs, "likelihood"):
        clauses.append(f"the likelihood gives the observation error of {names}")
    if names := _targets(outputs, "floor"):
        clauses.append(f"the discrepancy of {names} is {FLOOR:.0%} of the observations' spread")
    return "; ".join(clauses) + "."


def warnings(history: History, verdict: Verdict | None) -> Iterator[str]:
    """What to know of the region after the latest wave that could be judged."""
    if verdict is None or history.is_too_early:
        yield "There are too few successful runs to rule anything out. Raise max_runs."
        return
    outputs = history.outputs
    if guessed := [part for part in outputs.parts if part.basis == "misfit"]:
        sizes = [f"{p.term.label} {verdict.deviation[p.columns[0]]:.3g}" for p in guessed]
        yield (
            f"Nothing says how closely {_targets(outputs, 'misfit')} should be matched, so the "
            f"best run's misfit, or {FLOOR:.0%} of the observations' spread if that is more, "
            f"stands for the error ({listing(sizes)}). The region then shows what fits about as "
            "well as the best run, however badly that is. Give sigma, or the method a discrepancy."
        )
    matching = np.mean(outputs.overall(verdict.each) <= history.cutoff)
    if history.empty_waves:
        yield (
            "Nothing is left: all values of the parameters are ruled out. "
            f"{_culprits(history, verdict)} Check those observations and their units, widen the "
            "bounds, or allow for the model's faults with a larger discrepancy."
            + (" Raise max_runs for a wave to confirm it." if history.empty_waves == 1 else "")
        )
    elif not history.matches:
        yield (
            f"No run is within the cut-off yet, so what is left may still prove to be nothing. "
            f"{_culprits(history, verdict)} Raise max_runs for more waves."
        )
    elif history.emulates and matching < _UNSETTLED:
        yield (
            f"Only {matching:.0%} of the last wave's points match the observations, so the region "
            "may be far larger than it need be. Raise max_runs for more waves."
        )
    elif not history.emulates and len(history.matches) < 30:
        yield (
            f"The runs within the cut-off are few ({len(history.matches)}), so the volume is rough "
            "and the ranges are too narrow. Raise max_runs, or use emulators."
        )


def _culprits(history: History, verdict: Verdict) -> str:
    """The values that no run comes near, or else those that rule out the closest run."""
    outputs, design = history.outputs, verdict.design
    lowest, highest = (outputs.observed + ends for ends in (history.lowest, history.highest))
    gaps = np.maximum(np.maximum(history.lowest, -history.highest), 0) / verdict.deviation
    if unreached := _worst(history, gaps, lambda i: f"{lowest[i]:.4g} to {highest[i]:.4g}"):
        return f"No run comes near {unreached}."
    row = int(np.argmin(outputs.overall(verdict.each)))
    simulated = outputs.observed + design.misses[row]
    missed = _worst(history, verdict.each[row], lambda i: f"{simulated[i]:.4g}")
    return (
        f"The runs reach the observations one by one, but not together: the last wave's closest, "
        f"run {design.numbers[row]}, misses {missed or 'narrowly'}."
    )


def _worst(history: History, each: Array, simulated: Callable[[int], str]) -> str:
    """The values by which these implausibilities rule a point out, the worst first."""
    outputs = history.outputs
    failing = [g.columns for g in outputs.groups if g.ranked(each[None])[0] > history.cutoff]
    columns = [i for own in failing for i in own.tolist() if each[i] > history.cutoff]
    named = [
        f"{outputs.name(i)} (simulated {simulated(i)}, observed {outputs.observed[i]:.4g}: "
        f"{each[i]:.3g} standard deviations)"
        for i in sorted(columns, key=lambda i: -each[i])[:_MOST_CULPRITS]
    ]
    more = len(columns) - len(named)
    return ", ".join(named) + (f" and {more:,} more" if more else "")


def _rule(group: Group, *, alone: bool) -> str:
    names = listing(dict.fromkeys(part.term.label for part in group.parts))
    if group.columns.size == 1:
        return f"the implausibility of {names}"
    ending = "th" if 10 < group.nth % 100 < 14 else {1: "st", 2: "nd", 3: "rd"}.get(group.nth % 10)
    rank = f"{group.nth}{ending or 'th'} largest" if group.nth > 1 else "largest"
    return f"the {rank} implausibility of {group.columns.size:,} values" + (
        "" if alone else f" of {names}"
    )


def _targets(outputs: Outputs, basis: Basis) -> str:
    names = dict.fromkeys(part.term.name for part in outputs.parts if part.basis == basis)
    return listing(names) if names else ""
