"""The outputs of many runs as one table, and their pointwise quantiles."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from calibrant.problem.loss import Term
from calibrant.problem.pairing.keys import format_key, kind, positions
from calibrant.problem.problem import Problem
from calibrant.problem.run import Outputs
from calibrant.series import Array, Key, Series

if TYPE_CHECKING:
    import pandas as pd


def output_terms(problem: Problem, outputs: Outputs) -> dict[str, tuple[Series, Term | None]]:
    """Each of a run's outputs in turn, by its label, with any term that observes it."""
    found = {}
    for (experiment, name), series in outputs.items():
        own = [term for term in problem.terms if term.experiment == experiment]
        is_lone = len(own) == 1 and (not name or len(outputs) == len(problem.experiments))
        term = next((term for term in own if term.name == name or is_lone), None)
        label = (name or (term.name if term else "value")) + (f" ({experiment})" * bool(experiment))
        found[label] = series, term
    return found


def predictions_table(
    problem: Problem, runs: Sequence[Outputs], is_moved: bool = False
) -> "pd.DataFrame":
    """A row a run, and a column for each output and key; in the observations' units.

    Outputs that may be `is_moved` to other times or places do not take the observations' keys.
    """
    import pandas as pd

    blocks, terms = {}, output_terms(problem, runs[0])
    for place, (label, (first, term)) in zip(runs[0], terms.items(), strict=True):
        values = np.array([at_keys_of(first, outputs.get(place)) for outputs in runs])
        if term:
            values = np.where(np.isin(values, term.target.missing), np.nan, values)
            values *= term.target.factor
        blocks[label] = pd.DataFrame(values, columns=_labels(first, None if is_moved else term))
    return pd.concat(blocks, axis=1, names=["output", "key"])


def bands_table(predictions: "pd.DataFrame", level: float) -> "pd.DataFrame":
    """A row for each output and key: the mean, the median and the band, and then every run."""
    import pandas as pd

    tail = (1 - level) / 2
    bands = predictions.quantile([tail, 0.5, 1 - tail]).set_axis(["lower", "median", "upper"])
    each = predictions.set_axis([f"run_{number + 1}" for number in range(len(predictions))])
    return pd.concat([predictions.mean().to_frame("mean").T, bands, each]).T.reset_index()


def _labels(output: Series, term: Term | None) -> Any:
    """The output's keys; or those of the observations that it pairs with by position."""
    keys: tuple[Key, ...] = output.keys
    observed = term and term.target.observed.get(term.experiment)
    if not keys and observed and observed.series.values.size == output.values.size:
        keys = observed.series.keys
        if observed.any_order and len(keys) == 1 and kind(keys[0]) == "dates":
            keys = (np.sort(keys[0]),)
    if len(keys) > 1:
        return [format_key(keys, row) for row in range(output.values.size)]
    return keys[0] if keys else np.arange(1, output.values.size + 1)


def at_keys_of(first: Series, other: Series | None) -> Array:
    """Another run's values at the first one's keys, as solvers choose their own steps."""
    values = np.full(first.values.size, np.nan)
    if other is None or len(other.keys) != len(first.keys) or not other.values.size:
        return values
    if not first.keys or all(map(np.array_equal, first.keys, other.keys)):
        values[: other.values.size] = other.values[: values.size]
        return values
    if len(first.keys) == 1 and kind(first.keys[0]) == kind(other.keys[0]) != "text":
        along, order = positions(other.keys[0]), np.argsort(other.keys[0], kind="stable")
        between: Array = np.interp(
            positions(first.keys[0]), along[order], other.values[order], np.nan, np.nan
        )
        return between
    known = dict(zip(zip(*other.keys, strict=True), other.values, strict=True))
    return np.array([known.get(key, np.nan) for key in zip(*first.keys, strict=True)])
