"""The best values by group, for a study with too many to list."""

import numpy as np

from calibrant.diagnostics.groups import at_bounds, spread_of
from calibrant.diagnostics.summary import StudySummary
from calibrant.problem.groups import MAX_LISTED, groups_of
from calibrant.problem.space import Values
from calibrant.report.excerpts import shortened

_MAX_NAME = 36


def group_rows(summary: StudySummary) -> list[tuple[str, ...]]:
    """A header, and a row for each group; nothing, if every value is listed singly."""
    problem = summary.problem
    if not (summary.best and (groups := groups_of(problem))):
        return []
    point, spread = problem.point(summary.best), spread_of(summary)
    bounded = at_bounds(problem, point) != 0
    rows: list[tuple[str, ...]] = [
        ("", "values", "lowest", "median", "highest", "at a bound", spread.name if spread else "")
    ]
    for name, own in groups.items():
        ends = (f"{x:.4g}" for x in np.quantile(point[own], [0, 0.5, 1]))
        sd = spread.sd[own][np.isfinite(spread.sd[own])] if spread else np.empty(0)
        unit = " in log10" if problem.logarithmic[own].all() else ""
        typical = f"{np.median(sd):.3g}{unit}" if sd.size else ""
        count = f"{own.size:,}"
        rows.append((shortened(name, _MAX_NAME), count, *ends, f"{bounded[own].sum():,}", typical))
    return [row if spread else row[:-1] for row in rows]


def listed_values(summary: StudySummary) -> Values:
    """The best values that no group covers. Derived ones are left out where they are many."""
    problem, best = summary.problem, summary.best
    if not (best and (groups := groups_of(problem))):
        return summary.best_scalars | {
            n: v for n, v in best.items() if np.ndim(v) and n not in problem.arrays
        }
    alone = problem.dimension > sum(own.size for own in groups.values())
    free = {n: v for n, v in best.items() if alone and n in problem.slices and n not in groups}
    derived = {name: value for name, value in best.items() if name not in problem.slices}
    return free | derived if len(free) + len(derived) <= MAX_LISTED else free
