"""The soil's part in Green and Ampt's (1911) infiltration."""

from dataclasses import dataclass

from calibrant.series import Array
from calibrant.sim.watershed.checks import counting
from calibrant.sim.watershed.fields import Field, as_field
from calibrant.sim.watershed.terrain import Terrain


@dataclass(frozen=True, eq=False)
class Soil:
    """A ponded soil that has taken in F mm takes more at K (1 + suction * deficit / F).

    The first three are each one number, a mapping by zone, a grid or a file.

    Args:
        conductivity_mm_per_h: K, the rate at which it ends.
        suction_mm: At the wetting front. The default is a silt's.
        deficit: The share of the soil's volume that water can still fill.
        steps: By default the solution is exact, and water that runs on from above soaks in too.
            With a number, the report's DEVS model acts on the rain alone, and its rate falls to K
            in so many steps. The report has 1.
    """

    conductivity_mm_per_h: Field
    suction_mm: Field = 190.0
    deficit: Field = 0.21
    steps: int | None = None

    def __post_init__(self) -> None:
        if self.steps is not None:
            object.__setattr__(self, "steps", counting("steps", self.steps))

    def _on(self, terrain: Terrain, zones: Array | None) -> tuple[Array, Array]:
        """K and M, each as one number or a grid."""
        conductivity, suction, deficit = (
            as_field(name, getattr(self, name), terrain, zones, zero=True, most=most)
            for name, most in (("conductivity_mm_per_h", 1e6), ("suction_mm", 1e5), ("deficit", 1))
        )
        return conductivity, suction * deficit
