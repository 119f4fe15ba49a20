"""What a history match says of its choices and its outcome."""

from collections.abc import Iterator

import numpy as np

from calibrant.methods.infer._history.history import History, Verdict
from calibrant.methods.infer._history.outputs import FLOOR, Basis, Group, Outputs
from calibrant.problem.errors import listing

_MOST_NAMED = 3
_UNSETTLED = 0.25  # the share of a wave's runs that match, below which the region is too large


def plan(history: History, replications: int) -> str:
    """How points are judged, in one line."""
    outputs = history.outputs
    judged, observed = outputs.places.size, sum(p.pairs.observed.size for p in outputs.parts)
    rules = [_rule(group, alone=len(outputs.groups) == 1) for group in outputs.groups]
    if len(rules) > _MOST_NAMED:
        rules[_MOST_NAMED - 1 :] = ["the like of any other target"]
    clauses = [
        "waves through emulators" if history.emulate else "waves directly on the model",
        f"a point is ruled out if {' or '.join(rules)} is over {history.cutoff:g}",
    ]
    if judged < observed:
        clauses.append(f"those values are evenly spaced among the {observed:,} observed")
    if replications > 1:
        clauses.append(f"{replications} replications a point give the model's variance")
    if names := _targets(outputs, "likelihood"):
        clauses.append(f"the likelihood gives the observation error of {names}")
    if names := _targets(outputs, "floor"):
        clauses.append(f"the discrepancy of {names} is taken as {FLOOR:.0%} of its spread")
    return "; ".join(clauses) + "."


def warnings(history: History, verdict: Verdict | None) -> Iterator[str]:
    """What to know of the region after the latest wave that could be judged."""
    if verdict is None:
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
            f"Nothing is left: all values of the parameters are ruled out. "
            f"{_closest(history, verdict)} Check those observations and their units, widen the "
            "bounds, or allow for the model's faults with a larger discrepancy."
            + (" Raise max_runs for a wave to confirm it." if history.empty_waves == 1 else "")
        )
    elif not history.matches:
        yield (
            f"No run is within the cut-off yet, so what is left may still prove to be nothing. "
            f"{_closest(history, verdict)} Raise max_runs for more waves."
        )
    elif history.emulate and matching < _UNSETTLED:
        yield (
            f"Only {matching:.0%} of the last wave's points match the observations, so the region "
            "may be far larger than it need be. Raise max_runs for more waves."
        )
    elif not history.emulate and len(history.matches) < 30:
        yield (
            f"The runs within the cut-off are few ({len(history.matches)}), so the volume is rough "
            "and the ranges are too narrow. Raise max_runs, or use emulators."
        )


def _closest(history: History, verdict: Verdict) -> str:
    """The values that rule out the least implausible of a wave's runs."""
    outputs, design = history.outputs, verdict.design
    row = int(np.argmin(outputs.overall(verdict.each)))
    each = verdict.each[[row]]
    failing = [g.columns for g in outputs.groups if g.ranked(each)[0] > history.cutoff]
    if not failing:
        return ""
    columns = np.concatenate(failing)
    columns = columns[each[0, columns] > history.cutoff]
    worst = columns[np.argsort(-each[0, columns], kind="stable")[:_MOST_NAMED]]
    misses = [
        f"{outputs.name(i)} ({outputs.observed[i] + design.misses[row, i]:.4g} for an observed "
        f"{outputs.observed[i]:.4g}, implausibility {each[0, i]:.3g})"
        for i in worst
    ]
    more = f", and {columns.size - worst.size:,} more" if columns.size > worst.size else ""
    return f"The last wave's closest run, {design.numbers[row]}, misses {', '.join(misses)}{more}."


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
