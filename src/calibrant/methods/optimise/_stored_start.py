"""A warm start for the optimisers that begin from one point."""

import dataclasses

import numpy as np

from calibrant.engine.evaluator import Evaluator
from calibrant.problem.problem import Problem


def with_stored_start(problem: Problem, evaluator: Evaluator) -> Problem:
    """The problem with the best stored run as its start, unless it has a start not yet tried."""
    stored = evaluator.stored_runs()
    if not stored:
        return problem
    given = np.zeros(problem.dimension, dtype=bool)
    for name, coordinates in problem.slices.items():
        given[coordinates] = problem.parameters[name].start is not None
    start, points = problem.start[given], (*(run.point for run in stored.runs), *stored.starts)
    if not any(np.allclose(point[given], start, rtol=1e-6, atol=0) for point in points):
        return problem
    candidates = [*stored.runs[:1], *evaluator.map(stored.starts[:1])]
    best = min(candidates, key=lambda run: run.loss)
    if not best.ok:
        return problem
    values = problem.free_values(best.point)
    moved = {name: problem.parameters[name].starting_at(values[name]) for name in values}
    return dataclasses.replace(problem, parameters={**problem.parameters, **moved})
