"""The asynchronous genetic algorithm, AGA."""

from calibrant.methods.evolve._steady_state import (
    Parents,
    Population,
    Replacement,
    SteadyState,
    Uniform,
)


class AsyncGenetic(SteadyState):
    """A genetic algorithm with no generations: each idle worker gets a child of two good parents,
    and each child that returns may replace the worst; the AGA of Zeigler and Moon (1997).

    Pick it to keep many workers busy when run times are uneven. It closes in sooner than
    `distributed-genetic`, and is likelier to settle on a local minimum. On several workers its
    runs depend on the order of finishing.
    """

    depends_on = "order"

    replacement: Replacement = "worst"

    def parents(self, population: Population, uniform: Uniform) -> Parents:
        return tournament(population, uniform), tournament(population, uniform)


def tournament(population: Population, uniform: Uniform) -> int:
    """The better of two at random. Only ranks matter, so the scale of the loss does not."""
    count = len(population.genomes)
    one, other = int(uniform() * count), int(uniform() * count)
    return one if population.losses[one] <= population.losses[other] else other
