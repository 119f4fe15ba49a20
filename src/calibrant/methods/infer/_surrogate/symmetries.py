"""Images of a point under the symmetries of the prior, where equal modes most often lie."""

import itertools

import numpy as np

from calibrant.problem.problem import Problem
from calibrant.series import Array, Rows


def symmetric_images(problem: Problem, inputs: Rows, z: Array) -> Array:
    """The normal scores `z` after label switching, or a change of sign; one image a row.

    Inputs with equal priors form a class. A pair is exchanged in all the classes of one size
    together, as when components have several parameters each, and then in each class alone.
    """
    quantiles = problem.from_normal(np.outer([-1.0, 0.0, 1.0], np.ones(problem.dimension))).T
    classes: dict[bytes, list[int]] = {}
    for i in inputs.tolist():
        classes.setdefault(quantiles[i].tobytes(), []).append(i)
    sizes = sorted({len(each) for each in classes.values()})
    together = [[each for each in classes.values() if len(each) == size] for size in sizes]
    images = []
    for group in [*(g for g in together if len(g) > 1), *([each] for each in classes.values())]:
        for a, b in itertools.combinations(range(len(group[0])), 2):
            images.append(z.copy())
            for members in group:
                images[-1][[members[a], members[b]]] = z[[members[b], members[a]]]
    for i in inputs.tolist():
        if np.isclose(quantiles[i, 0], -quantiles[i, 2], atol=0):
            images.append(np.where(np.arange(z.size) == i, -z, z))
    return np.array(images).reshape(-1, z.size)
