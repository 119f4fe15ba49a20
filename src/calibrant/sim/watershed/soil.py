"""The soil parameters of Green and Ampt's (1911) infiltration."""

from dataclasses import dataclass

from calibrant.series import Array
from calibrant.sim.watershed.checks import positive_integer
from calibrant.sim.watershed.fields import SpatialField, as_field
from calibrant.sim.watershed.terrain import Terrain


@dataclass(frozen=True, eq=False)
class Soil:
    """Green-Ampt parameters: after F mm, infiltration capacity is K (1 + suction * deficit / F).

    The first three are each one number, a mapping by zone, a grid or a file.

    Args:
        conductivity_mm_per_h: K, the saturated hydraulic conductivity.
        suction_mm: At the wetting front. The default is a silt's.
        deficit: The moisture deficit: porosity less initial water content.
        steps: By default the solution is exact, and run-on infiltrates too. With a number,
            `GreenAmpt` acts on the rain alone, in so many steps. Zeigler and Moon (1997) use 1.
    """

    conductivity_mm_per_h: SpatialField
    suction_mm: SpatialField = 190.0
    deficit: SpatialField = 0.21
    steps: int | None = None

    def __post_init__(self) -> None:
        if self.steps is not None:
            object.__setattr__(self, "steps", positive_integer("steps", self.steps))

    def _on(self, terrain: Terrain, zones: Array | None) -> tuple[Array, Array]:
        """K and M, each as one number or a grid."""
        conductivity, suction, deficit = (
            as_field(name, getattr(self, name), terrain, zones, zero=True, most=most)
            for name, most in (("conductivity_mm_per_h", 1e6), ("suction_mm", 1e5), ("deficit", 1))
        )
        return conductivity, suction * deficit
