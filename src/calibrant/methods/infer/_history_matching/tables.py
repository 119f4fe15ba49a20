"""The tables of a history match, which grow by a wave at a time."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from calibrant.methods.infer._history_matching.history import HistoryMatch, WaveResult
from calibrant.methods.infer._history_matching.outputs import TargetOutputs, values_per_series
from calibrant.numerics.arrays import evenly_spaced
from calibrant.problem.findings import CONFIDENCE
from calibrant.problem.pairing.keys import format_key
from calibrant.problem.samples import Samples
from calibrant.series import Array

_MAX_SHOWN = 120  # values, in the table of outputs
_QUANTILES = [(1 - CONFIDENCE) / 2, 0.5, (1 + CONFIDENCE) / 2]


class WaveTables:
    """A record for each wave, and one for each value in each wave."""

    def __init__(self, history: HistoryMatch) -> None:
        self._history = history
        self.waves: list[dict[str, Any]] = []
        self._outputs: list[dict[str, Any]] = []
        self._samples: Samples | None = None

    def add(self, runs: int, result: WaveResult | None) -> None:
        """Note a wave of so many runs, which the history has just learnt from."""
        history, outputs = self._history, self._history.outputs
        self._samples = history.samples()
        wave: dict[str, Any] = {"wave": len(self.waves) + 1, "runs": runs}
        wave |= {"volume": history.volume, "matching": None, "validated": None}
        wave |= {f"{part.term.label}.implausibility": None for part in outputs.parts}
        if result:
            wave["matching"] = float(
                np.mean(outputs.overall(result.implausibility) <= history.cutoff)
            )
            if result.valid is not None:
                wave["validated"] = result.valid / outputs.indices.size
            for part in outputs.parts:
                own = outputs.of_part(part, result.implausibility)
                wave[f"{part.term.label}.implausibility"] = float(np.median(own))
            each = values_per_series([part.rows.size for part in outputs.parts], _MAX_SHOWN)
            for part in outputs.parts:
                self._outputs += self._values(wave["wave"], part, each, result)
        self.waves.append(wave | self._ranges())

    def tables(self) -> dict[str, Mapping[str, Sequence[Any]]]:
        """What to publish. An empty table takes the place of an earlier wave's."""
        waves = _columns(self.waves)
        if self._history.empty_waves:
            waves["volume"][-1] = 0.0
        samples = self._samples.table if self._samples else {}
        return {"waves": waves, "wave_outputs": _columns(self._outputs), "samples": samples}

    def _ranges(self) -> dict[str, float | None]:
        problem, samples = self._history.problem, self._samples
        ranges = {}
        for name, parameter in zip(problem.names, problem.free, strict=True):
            if parameter.choices is None:
                values = samples.values[name] if samples else ()
                ranges[f"{name}.min"] = min(values, default=None)
                ranges[f"{name}.max"] = max(values, default=None)
        return ranges

    def _values(
        self, wave: int, part: TargetOutputs, limit: int, result: WaveResult
    ) -> list[dict[str, Any]]:
        shown = evenly_spaced(part.rows.size, limit)
        rows, columns = part.rows[shown], part.columns[shown]
        observed = part.pairs.observed[rows]
        band: Array = observed + np.quantile(
            result.design.residuals[:, columns], _QUANTILES, axis=0
        )
        numbers = {
            "observed": observed,
            "deviation": result.deviation[columns],
            **dict(zip(("lower", "median", "upper"), band, strict=True)),
            "implausible": (result.implausibility[:, columns] > self._history.cutoff).mean(axis=0),
        }
        return [
            {"wave": wave, "target": part.term.name, "experiment": part.term.experiment}
            | {"key": format_key(part.pairs.keys, row)}
            | {name: float(column[i]) for name, column in numbers.items()}
            for i, row in enumerate(rows)
        ]


def _columns(records: list[dict[str, Any]]) -> dict[str, list[Any]]:
    return {name: [record[name] for record in records] for name in (records or [{}])[0]}
