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
    starts_without_rivals: int  # which are enough whatever the hits
    patience: int
    patience_without_hits: int
    always_polishes_kinks: bool  # by CMA-ES, even where the searches agree closely
    tolerance: float  # relative, on the loss of the result
    noisy_hits: int  # under random noise, the starts that must agree
    noisy_starts: int  # and the most that are made
    noisy_level: int  # doublings of the ensemble at the end
    large_starts: int  # searches, where the parameters are so many that each costs Jacobians
    budget_factor: int  # on the default budget


# Set on the development problems of `benchmarks.fit.stopping` and `benchmarks.fit.noisy`.
EFFORTS: dict[Effort, EffortSettings] = {
    "quick": EffortSettings(
        min_hits=0,
        min_starts=1,
        starts_per_miss=0,
        starts_per_rival=0,
        starts_if_degenerate=0,
        starts_without_rivals=1,
        patience=0,
        patience_without_hits=0,
        always_polishes_kinks=False,
        tolerance=1e-6,
        noisy_hits=1,
        noisy_starts=1,
        noisy_level=2,
        large_starts=1,
        budget_factor=1,
    ),
    "normal": EffortSettings(
        min_hits=3,
        min_starts=4,
        starts_per_miss=0.5,
        starts_per_rival=2,
        starts_if_degenerate=3,
        starts_without_rivals=8,
        patience=28,
        patience_without_hits=40,
        always_polishes_kinks=False,
        tolerance=1e-11,
        noisy_hits=3,
        noisy_starts=8,
        noisy_level=4,
        large_starts=1,
        budget_factor=1,
    ),
    "thorough": EffortSettings(
        min_hits=4,
        min_starts=10,
        starts_per_miss=2,
        starts_per_rival=3,
        starts_if_degenerate=4,
        starts_without_rivals=60,
        patience=60,
        patience_without_hits=120,
        always_polishes_kinks=True,
        tolerance=1e-11,
        noisy_hits=4,
        noisy_starts=16,
        noisy_level=5,
        large_starts=4,
        budget_factor=5,
    ),
}
