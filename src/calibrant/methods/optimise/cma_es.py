"""The covariance matrix adaptation evolution strategy."""

from numpy.random import Generator
from pydantic import Field

from calibrant.engine.evaluator import Evaluator
from calibrant.methods.optimise._optimiser import Optimiser
from calibrant.methods.optimise._search.evolution import Evolution, usual_population
from calibrant.methods.optimise._search.terrain import Terrain
from calibrant.problem.findings import Findings
from calibrant.problem.problem import Problem

_TOLERANCE, _SAME = 1e-9, 1e-5
_AGREEING, _MOST_DOUBLINGS = 3, 6


class CmaEs(Optimiser):
    """An evolution strategy that learns the shape of the loss; Hansen and Ostermeier (2001).

    Pick it for a rugged or noisy loss when runs are cheap. It uses only the order of the losses.
    It restarts with twice the population (Auger and Hansen 2005) until three searches agree.
    """

    population: int | None = Field(
        None,
        ge=4,
        description="Runs in a generation of the first search. Default: 4 + 3 ln(parameters), "
        "and at least 6. Raise it for a noisy loss, or to fill more workers.",
    )
    spread: float = Field(
        0.25,
        gt=0,
        le=1,
        description="The first generation's standard deviation, as a share of each range.",
    )

    def search(self, problem: Problem, evaluator: Evaluator, rng: Generator) -> Findings:
        evaluator.publish(Findings(plan="an evolution strategy, restarted with larger populations"))
        terrain = Terrain(problem, evaluator, guess_logs=False, residuals=False)
        terrain.run([problem.start])
        mean = terrain.cube.unit(problem.start)
        population = self.population or usual_population(problem.dimension)
        losses: list[float] = []
        while True:
            size = population << min(len(losses), _MOST_DOUBLINGS)
            evolution = Evolution(terrain, rng, mean, self.spread, size)
            while not evolution.ended:
                evolution.advance(_TOLERANCE)
            mean = terrain.cube.corner + rng.random(problem.dimension)
            if evolution.best is None:
                continue
            losses.append(evolution.best.loss)
            level = min(losses) + _SAME * terrain.size(min(losses))
            if self.threshold is None and sum(loss <= level for loss in losses) >= _AGREEING:
                return Findings(
                    reason=f"{_AGREEING} of {len(losses)} searches ended at the best loss",
                    converged=True,
                )

    def default_runs(self, problem: Problem) -> int:
        return max(5000, 1000 * problem.dimension)
