"""Export of samples to ArviZ."""

from importlib import import_module
from typing import Any

import numpy as np

from calibrant.diagnostics.summary import StudySummary
from calibrant.extras import require
from calibrant.problem.findings import column_for
from calibrant.problem.samples import INDEX, Samples


def as_arviz(summary: StudySummary, samples: Samples) -> Any:
    """Chains stay as they are. Weighted samples are resampled, as ArviZ has no weights.

    Their number is the effective sample size, as any more would overstate the precision.
    """
    require("arviz", "bayes", "to_arviz")
    arviz, rows = import_module("arviz"), np.arange(len(samples))
    if np.ptp(samples.weights) > 0:
        rows = samples.shuffled(round(samples.effective_size), np.random.default_rng(0))
    posterior = {}
    for name in samples.arrays:
        cells = samples.cells(name)[rows]
        posterior[column_for(name, INDEX)] = cells.reshape(
            samples.chains or 1, -1, *cells.shape[1:]
        )
    for name, column in samples.values.items():
        if name not in summary.problem.parameters:  # an array's element
            continue
        choices = summary.problem.parameters[name].choices
        if samples.numbers(name) is None and choices:
            column = [choices.index(value) for value in column]
        posterior[column_for(name, INDEX)] = np.array(column)[rows].reshape(samples.chains or 1, -1)
    groups = {"posterior": posterior}
    is_old = arviz.__version__.startswith("0.")
    return arviz.from_dict(**groups) if is_old else arviz.from_dict(groups)
