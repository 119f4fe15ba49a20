"""The observable table, and each measurement's noise model."""

import math
import re
from collections.abc import Mapping
from functools import cache
from typing import Any, NamedTuple

import sympy

from calibrant.errors import StudyError, located
from calibrant.formats.petab.formulas import names_in, parse, symbol, written
from calibrant.formats.petab.rows import TableRow
from calibrant.models.sbml.plan import Source
from calibrant.problem.formula_likelihood import SIMULATED, FormulaLikelihood
from calibrant.problem.likelihood import Likelihood, Lognormal, Normal


class NoiseScale(NamedTuple):
    """The scale of a measurement's error: a number times a tree of parameters and `SIMULATED`."""

    factor: float
    tree: Any


class ObservableRow:
    """An observable's formula and its noise model."""

    def __init__(self, row: TableRow) -> None:
        self.row, self.name = row, row["observableId"]
        self.formula, self.noise = parse(row, "observableFormula"), parse(row, "noiseFormula")
        self.transformation = row.choice("observableTransformation", ("lin", "log", "log10"))
        self.distribution = row.choice("noiseDistribution", ("normal", "laplace"))
        self.formula_names = names_in(self.formula)
        self.noise_names = [name for name in names_in(self.noise) if name != self.name]
        self.names = list(dict.fromkeys([*self.formula_names, *self.noise_names]))
        self._placeholders = {
            f"{kind}Parameters": self._numbered(kind) for kind in ("observable", "noise")
        }
        self._scale = cache(self._substituted)

    def overrides(self, measurement: TableRow) -> dict[str, Source]:
        """What a measurement puts in the placeholders."""
        found: dict[str, Source] = {}
        for column, names in self._placeholders.items():
            if len(given := measurement.sources(column)) != len(names):
                raise measurement.error(
                    f"{column} has {len(given)} values, and the formulas of {self.name} have "
                    f"{len(names)} such placeholders. Give one value for each."
                )
            found |= zip(names, given, strict=True)
        return found

    def scale(self, measurement: TableRow, known: Mapping[str, Source]) -> NoiseScale:
        """The noise formula, given the symbols that are numbers or estimated parameters."""
        needed = self.noise_names if known.keys() >= {*self.noise_names} else self.names
        with located(measurement.place):
            return self._scale(tuple((name, known.get(name)) for name in needed))

    def likelihood(self, tree: Any) -> Likelihood:
        """The noise model whose scale is the target's sigma times a tree."""
        names, logarithmic = names_in(tree), self.transformation != "lin"
        if self.distribution == "normal" and SIMULATED not in names:
            keys: dict[str, Any] = {"sigma": written(tree)} if names else {}
            return (Lognormal if logarithmic else Normal)(**keys)
        return FormulaLikelihood(
            distribution=self.distribution, logarithmic=logarithmic, scale=written(tree)
        )

    def _numbered(self, kind: str) -> list[str]:
        pattern = re.compile(rf"{kind}Parameter\d+_{self.name}")
        found = set(filter(pattern.fullmatch, self.names))
        names = [f"{kind}Parameter{n}_{self.name}" for n in range(1, len(found) + 1)]
        if found != set(names):
            raise self.row.error(f"number the {kind}Parameter placeholders from 1, with no gap.")
        return names

    def _substituted(self, symbols: tuple[tuple[str, Source | None], ...]) -> NoiseScale:
        known = {
            symbol(name): symbol(source) if isinstance(source, str) else sympy.Float(source)
            for name, source in symbols
            if source is not None
        }
        changing = {symbol(name) for name, source in symbols if source is None}
        tree = self.noise.xreplace({symbol(self.name): symbol(SIMULATED)})
        if changing:
            tree = self._in_simulated(tree, changing)
        tree = sympy.sympify(tree.xreplace(known), strict=True)
        # A normal or Laplace error in log10 is one in the natural logarithm, ln(10) times as wide.
        factor = math.log(10) if self.transformation == "log10" else 1.0
        if tree.free_symbols:
            number, rest = tree.as_coeff_Mul()
            if number <= 0:
                number, rest = 1, tree
            return NoiseScale(factor * float(number), rest)
        if not (tree.is_real and 0 < float(tree) < math.inf):
            raise StudyError(f"the noiseFormula of {self.name} is {tree} here. It must be above 0.")
        return NoiseScale(factor * float(tree), sympy.S.One)

    def _in_simulated(self, tree: Any, changing: set[Any]) -> Any:
        """The tree, with the model's variables written in terms of the observable's value."""
        simulated = symbol(SIMULATED)
        offset, rest = self.formula.as_independent(*changing, as_Add=True)
        scaling, core = rest.as_independent(*changing, as_Add=False)
        if core.free_symbols & changing:
            tree = tree.subs(self.formula, simulated).subs(core, (simulated - offset) / scaling)
        if left := sorted(each.name for each in tree.free_symbols & changing):
            raise StudyError(
                f"the noiseFormula of {self.name} depends on {', '.join(left)} other than through "
                "the observable's own value, which is not supported. Write it in terms of "
                f"{self.name}, parameters and time."
            )
        return tree
