"""A study: model, parameters, targets and method."""

import dataclasses
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Self

from calibrant.diagnostic import Diagnostic, collecting
from calibrant.engine.executors.settings import ExecutorSettings
from calibrant.errors import KeyPath, StudyError, located
from calibrant.methods._bounds import check_bounds
from calibrant.methods._size import check_dimension
from calibrant.methods.method import Limits
from calibrant.models.fingerprint import labels
from calibrant.models.model import Model
from calibrant.problem.array_keys import shape_text
from calibrant.problem.expression import Expression
from calibrant.problem.parameter import Parameter
from calibrant.problem.prior_units import check_prior_units
from calibrant.problem.problem import Problem
from calibrant.study.result import Result
from calibrant.study.stage import Stage


@dataclass(frozen=True, eq=False)
class Study:
    """Everything needed to run. `file` and `text` are those of the study file, if there is one.

    `diagnostics` arose in reading it. `afterwards` gets the result, also of an interrupted
    study, to write another tool's own output files.
    """

    problem: Problem
    model: Model
    stages: Sequence[Stage]
    version: str | None = None
    executor: ExecutorSettings = field(default_factory=ExecutorSettings)
    file: Path | None = None
    text: str = ""
    diagnostics: Sequence[Diagnostic] = ()
    afterwards: Callable[[Result], None] | None = None

    def __post_init__(self) -> None:
        self._check_used()
        self._check_formats()
        object.__setattr__(self, "stages", [self._without_inactive(stage) for stage in self.stages])
        with collecting() as found:
            check_prior_units(self.problem)
            for number, stage in enumerate(self.stages, 1):
                with located(self.place_of(number)):
                    problem, _ = stage.narrowed(stage.scoped(self.problem), {})
                    check_dimension(stage.method, problem, stage.method.max_dimension)
                    check_bounds(stage.method, problem)
                    stage.method.check(problem)
        object.__setattr__(self, "diagnostics", list(dict.fromkeys([*self.diagnostics, *found])))

    def with_diagnostics(self, more: Sequence[Diagnostic]) -> Self:
        """The study with more warnings about its input."""
        return dataclasses.replace(self, diagnostics=[*self.diagnostics, *more]) if more else self

    def place_of(self, stage: int) -> KeyPath:
        """The key path of a stage, counted from 1."""
        return ("method",) if len(self.stages) == 1 else ("method", stage - 1)

    def with_stages(self, stages: Sequence[Stage]) -> Self:
        """The study with other methods.

        What the file says of the very same method still holds, and so do a lone method's limits.
        """
        if len(stages) == 1:
            new, own = stages[0].method, [stage.method for stage in self.stages]
            same = next((method for method in reversed(own) if type(method) is type(new)), new)
            limits = {key: getattr(own[0], key) for key in Limits.model_fields if len(own) == 1}
            given = {key: getattr(new, key) for key in new.model_fields_set}
            stages = [dataclasses.replace(stages[0], method=same.model_copy(update=limits | given))]
        return dataclasses.replace(self, stages=stages)

    def with_limits(self, limits: Mapping[str, Any]) -> Self:
        """The study with other `Limits`. Several stages keep the budgets that they have."""
        stages = []
        for stage in self.stages:
            keeps = len(self.stages) > 1 and (stage.method.max_runs or stage is not self.stages[-1])
            own = {key: value for key, value in limits.items() if not (keeps and key == "max_runs")}
            stages.append(dataclasses.replace(stage, method=stage.method.model_copy(update=own)))
        return dataclasses.replace(self, stages=stages)

    def fingerprint(self) -> dict[str, str]:
        """All that shapes the outputs. Bounds, metrics and observations do not.

        The labels and values are stored: rewording one would start every study anew.
        """
        problem, parts = self.problem, self.model.fingerprint()
        parts[labels.FREE_PARAMETERS] = ", ".join(sorted(problem.slices))
        for name in sorted(self._model_inputs()):
            each = problem.parameters[name]
            kind = labels.PARAMETER if each.value is None else labels.CONSTANT
            parts[kind.format(name)] = _definition(each)
        for label, experiment in problem.experiments.items():
            if label:
                parts[labels.EXPERIMENT.format(label)] = repr(sorted(experiment.constants.items()))
        parts[labels.STOCHASTIC] = str(problem.stochastic)
        return parts | ({} if self.version is None else {labels.VERSION: self.version})

    @property
    def unused_by_model(self) -> frozenset[str]:
        """The free parameters that only likelihoods and penalties use."""
        return frozenset(self.problem.slices.keys() - self._model_inputs())

    def _model_inputs(self) -> set[str]:
        problem, used = self.problem, set(self.model.used)
        used = used.union(*map(problem.dependencies, used))
        for stem in used & problem.by_experiment.keys():
            own = problem.by_experiment[stem]
            used = used.union(*map(problem.dependencies, own.values()))
            used -= {stem} if len(own) == len(problem.experiments) else set()
        return used & problem.parameters.keys()

    def _check_formats(self) -> None:
        free = {name: self.problem.parameters[name] for name in self.problem.slices}
        real = {n: p for n, p in free.items() if not (p.discrete or p.shape)}
        ends = [{n: p.for_model(p.bounds[i]) for n, p in real.items()} for i in (0, 1)]
        low, high = (each | self.model.as_written(each) for each in ends)
        for name in real:
            if low[name] == high[name] and ends[0][name] != ends[1][name]:
                raise StudyError(
                    f"its format writes min and max both as {low[name]}. "
                    "Give the placeholder more digits, such as .4e.",
                    at=("parameters", name),
                )

    def _needed(self, *, by_loss: bool) -> set[str]:
        problem = self.problem
        names = problem.used_by_likelihoods(in_loss=by_loss)
        for penalty in problem.penalties.values():
            names |= Expression(penalty.expression).names
        return self._model_inputs().union(*map(problem.dependencies, names))

    def _without_inactive(self, stage: Stage) -> Stage:
        """A method that follows the loss would waste runs on what only a likelihood uses."""
        names, needed = self.problem.slices, self._needed(by_loss=True)
        if stage.parameters or stage.method.uses_likelihood or needed.issuperset(names):
            return stage
        needed -= stage.constants.keys()
        return dataclasses.replace(stage, parameters=tuple(n for n in names if n in needed))

    def _check_used(self) -> None:
        needed = self._needed(by_loss=False)
        for name in self.problem.slices:
            if name not in needed:
                raise StudyError(
                    f"nothing uses it, so it cannot be fitted. "
                    f"{self.model.how_to_use(name)}, or remove it.",
                    at=("parameters", name),
                )


def _definition(parameter: Parameter) -> str:
    """What the model gets for a parameter, other than the value that a method chose."""
    text = labels.FREE if parameter.free else parameter.expression or repr(parameter.value)
    if elements := parameter.elements:
        text += labels.ARRAY.format(shape_text(elements.shape), elements.digest)
    if parameter.expression and (parameter.integer or parameter.decimals is not None):
        text += labels.DECIMALS.format(0 if parameter.integer else parameter.decimals)
    if (parameter.factor, parameter.offset) != (1, 0):
        text += labels.RESCALED.format(parameter.factor, parameter.offset)
    return text
