"""Fail fast on a model that never works, but not on one that fails in part of its range."""

import re

import numpy as np

from calibrant.errors import OutputKindError, ShortOutputError, StudyError
from calibrant.problem.space import Space
from calibrant.series import Array

# Heuristics. A spread is the range that the failed points cover, as a fraction of the bounds.
MAX_FAILURES = 1000
MAX_IDENTICAL_FAILURES, _MIN_SPREAD = 25, 0.45  # in every parameter
MAX_SHORT_OUTPUTS, _MIN_MEAN_SPREAD = 3, 0.3


def failure_signature(cause: str) -> str:
    """A cause without the numbers that differ from run to run. An exit status is kept.

    It works on text, as that is all that the store keeps of a failure.
    """
    return re.sub(r"0x[0-9a-fA-F]+|(?<!status )(?<![\d.])[-+]?\.?\d[\d.e+-]*", "#", cause)


class FailFast:
    """Tracks the failed runs until one succeeds.

    Failures only end the study once they are spread over the bounds: a search may well begin
    in a corner where the model cannot work.
    """

    def __init__(self, space: Space) -> None:
        self._space = space
        self._errors: list[Exception] = []
        self._points: list[Array] = []

    def should_give_up(self, point: Array, error: Exception) -> bool:
        """Note a failure, and say whether to give up. Raise if it shows a mistake in the study."""
        if isinstance(error, StudyError):
            raise error
        self._errors.append(error)
        if isinstance(error, OutputKindError):
            return True
        self._points.append(self._space.to_unit(point))
        count = len(self._errors)
        spread = np.ptp(self._points, axis=0)[self._space.upper > self._space.lower]
        if count >= MAX_SHORT_OUTPUTS and (not spread.size or spread.mean() >= _MIN_MEAN_SPREAD):
            self.conclude()
        signatures = {failure_signature(str(each)) for each in self._errors}
        return count >= MAX_FAILURES or (
            count >= MAX_IDENTICAL_FAILURES
            and len(signatures) == 1
            and bool((spread >= _MIN_SPREAD).all())
        )

    def conclude(self) -> None:
        """Raise if every output has ended too soon at the same place: no crash does that."""
        same = len({str(error) for error in self._errors}) == 1
        if same and isinstance(self._errors[0], ShortOutputError):
            raise StudyError(str(self._errors[0]))
