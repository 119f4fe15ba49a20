"""PEtab's noise model in full: a distribution whose scale may follow the simulated value."""

import math
from collections.abc import Mapping
from functools import cached_property
from typing import Any, ClassVar, Literal

import numpy as np
from numpy.random import Generator

from calibrant.problem.expression import Expression
from calibrant.problem.likelihood import Likelihood
from calibrant.problem.pairing import Pairing
from calibrant.problem.parameter import Value
from calibrant.series import Array

SIMULATED = "simulated value"  # no parameter of a PEtab problem has a blank in its name
_TINY = 1e-100  # stands for a simulated value of 0 or less, under a logarithm


class FormulaLikelihood(Likelihood):
    """Independent normal or Laplace errors, in the values or in their natural logarithms.

    Their scale is the target's sigma times `scale`, a formula of parameters and `SIMULATED`.
    """

    name: ClassVar[str] = "petab"
    vectorised: ClassVar[bool] = False

    distribution: Literal["normal", "laplace"]
    logarithmic: bool
    scale: str

    @cached_property
    def names(self) -> frozenset[str]:
        return frozenset(self._formula.names - {SIMULATED})

    @cached_property
    def _formula(self) -> Expression:
        return Expression(self.scale)

    def _evaluated(self, values: Mapping[str, Value]) -> dict[str, Any]:
        return {"values": {name: values[name] for name in self.names}}

    def _log_density(self, pairs: Pairing, simulated: Array, **arguments: Any) -> Any:
        scale, observed, log_jacobian = self._scale(pairs, simulated, arguments), pairs.observed, 0
        if self.logarithmic:
            observed, simulated = np.log(observed), np.log(np.maximum(simulated, _TINY))
            log_jacobian = observed.sum()
        errors = (observed - simulated) / scale
        if self.distribution == "laplace":
            return -(np.abs(errors) + np.log(2 * scale)).sum() - log_jacobian
        return -(errors**2 / 2 + np.log(math.sqrt(2 * math.pi) * scale)).sum() - log_jacobian

    def _draw(self, pairs: Pairing, simulated: Array, rng: Generator, **arguments: Any) -> Array:
        standard: Array = getattr(rng, self.distribution)(size=simulated.shape)
        errors = standard * self._scale(pairs, simulated, arguments)
        return simulated * np.exp(errors) if self.logarithmic else simulated + errors

    def _scale(self, pairs: Pairing, simulated: Array, arguments: Mapping[str, Any]) -> Array:
        scale: Array = pairs.sigma * self._formula({**arguments["values"], SIMULATED: simulated})
        return scale
