"""The iterations of an ensemble method, as it publishes them and as they are read back.

A member is stored as the number of its run, which has its values and outputs.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from calibrant.problem.run import Outputs
from calibrant.series import Array

ITERATIONS = "iterations"
"""The table of phi by `iteration`: `runs` so far, `members`, `mean`, `sd`, `min` and `max`."""

MEMBERS = "/members"
"""The table with a row for each `member` of each `iteration`: its `run` and `phi`."""

ENSEMBLE_STATE = "/ensemble"
"""One row: all the `members`; the `noise_seed`, if they have noise; the count of `observations`;
the names of those in prior-data `conflicts`, and whether these are `dropped`."""

BASE = "base"
"""The name of the member that begins at the start values, and gets no noise."""


@dataclass(frozen=True, eq=False)
class Members:
    """The ensemble after one iteration. `points` and `outputs` have a row for each of `names`."""

    iteration: int
    names: Sequence[str]
    runs: Sequence[int]
    phi: Array
    points: Array
    outputs: Sequence[Outputs]


@dataclass(frozen=True, eq=False)
class EnsembleHistory:
    """The `iterations` that were read: the prior, the last, and of a small ensemble all."""

    iterations: Sequence[Members]
    state: Mapping[str, Any]

    @property
    def prior(self) -> Array:
        """The points of the prior ensemble, one a row."""
        return self.iterations[0].points

    @property
    def posterior(self) -> Array:
        """The points of the last ensemble, one a row."""
        return self.iterations[-1].points

    @property
    def is_updated(self) -> bool:
        """Whether any data have been assimilated."""
        return self.iterations[-1].iteration > 0


def standard_noise(seed: int, members: int, observations: int) -> Array:
    """Each member's perturbation of the observations, in units of their standard deviation.

    They are centred, and the first columns do not depend on how many follow.
    """
    noise = np.random.default_rng(seed).standard_normal((observations, members)).T
    centred: Array = noise - noise.mean(axis=0)
    return centred
