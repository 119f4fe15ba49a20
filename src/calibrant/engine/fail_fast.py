"""Tell a model that never works from one that fails in a part of its range."""

import re

import numpy as np

from calibrant.errors import ShortOutputError, StudyError
from calibrant.problem.space import Space
from calibrant.series import Array

ALIKE = 25
ALIKE_TOO_SHORT = 3
ANYHOW = 1000


def failure_signature(cause: str) -> str:
    """A cause without the numbers that differ from run to run. An exit status is kept."""
    return re.sub(r"(?<!status )(?<![\d.])[-+]?\.?\d[\d.e+-]*", "#", cause)


class FailFast:
    """Follows the runs until one succeeds.

    Failures only condemn the model once they are spread over the bounds: a search may well begin
    in a corner where the model cannot work.
    """

    def __init__(self, space: Space) -> None:
        self._space = space
        self._errors: list[Exception] = []
        self._points: list[Array] = []

    def hopeless(self, point: Array, error: Exception) -> bool:
        """Note a failure, and say whether to give up. Raise if it shows a mistake in the study."""
        if isinstance(error, StudyError):
            raise error
        self._errors.append(error)
        self._points.append(self._space.to_unit(point))
        count = len(self._errors)
        spread = np.ptp(self._points, axis=0)[self._space.upper > self._space.lower]
        if count >= ALIKE_TOO_SHORT and (not spread.size or spread.mean() >= 0.3):
            self.conclude()
        kinds = {failure_signature(str(each)) for each in self._errors}
        return count >= ANYHOW or (
            count >= ALIKE and len(kinds) == 1 and bool((spread >= 0.45).all())
        )

    def conclude(self) -> None:
        """Raise if every output has ended too soon at the same place: no crash does that."""
        same = len({str(error) for error in self._errors}) == 1
        if same and isinstance(self._errors[0], ShortOutputError):
            raise StudyError(str(self._errors[0]))
