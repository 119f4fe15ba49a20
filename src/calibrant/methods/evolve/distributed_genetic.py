"""The distributed asynchronous genetic algorithm, DAGA, in its controller form."""

from calibrant.methods.evolve._steady_state import (
    Parents,
    Population,
    Replacement,
    SteadyState,
    Uniform,
)


class DistributedGenetic(SteadyState):
    """A genetic algorithm with no generations and no selection: each idle worker gets a child of
    any two parents, and a child may replace only the parent that it is more like; the DAGA of
    Zeigler and Moon (1997), with one controller.

    Pick it for a loss with many or misleading minima, when workers are many and run times uneven.
    Like replaces like, so it keeps several basins alive, and needs more runs than `async-genetic`.
    The published rule is `replacement = "both-parents"`, which is slower still, and surer on
    misleading losses. On several workers its runs depend on the order of finishing.
    """

    depends_on = "order"

    replacement: Replacement = "nearer-parent"

    def parents(self, population: Population, uniform: Uniform) -> Parents:
        count = len(population.genomes)
        first, second = int(uniform() * count), int(uniform() * (count - 1))
        return first, second + (second >= first)
