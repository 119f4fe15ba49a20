"""What each level of `effort` means to the searches of `auto`."""

from dataclasses import dataclass
from typing import Literal, TypeAlias

Effort: TypeAlias = Literal["quick", "normal", "thorough"]


@dataclass(frozen=True)
class EffortSettings:
    """When a search stops. None of it steers a search, so a higher effort continues a lower one.

    A hit is an independent start that reached the best loss. The rule needs `min_hits`, out of
    `min_starts` and more as the evidence for other minima grows; or those hits and `patience`
    searches with no improvement; or else `patience_without_hits` such searches.
    """

    min_hits: int
    min_starts: int
    starts_per_miss: float  # for each that ended far above the best loss
    starts_per_rival: float  # for each that ended above it, but not far
    starts_if_degenerate: int  # if some parameter has no effect at the best fit, as on a plateau
    patience: int
    patience_without_hits: int
    tolerance: float  # relative, on the loss of the result
    noisy_hits: int  # under random noise, the starts that must agree
    noisy_starts: int  # and the most that are made
    noisy_level: int  # doublings of the ensemble at the end
    large_starts: int  # searches, where the parameters are so many that each costs Jacobians
    budget_factor: int  # on the default budget


# Set on the development problems of `benchmarks.fit.stopping` and `benchmarks.fit.noisy`.
EFFORTS: dict[Effort, EffortSettings] = {
    "quick": EffortSettings(0, 1, 0, 0, 0, 0, 0, 1e-6, 1, 1, 2, 1, 1),
    "normal": EffortSettings(3, 4, 0.5, 2, 3, 28, 40, 1e-11, 3, 8, 4, 1, 1),
    "thorough": EffortSettings(4, 10, 2, 3, 4, 60, 120, 1e-11, 4, 16, 5, 4, 5),
}
