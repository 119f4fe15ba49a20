"""Targets as a study file or Python gives them."""

import dataclasses
import json
from collections.abc import Callable, Collection, Mapping
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from calibrant.errors import KeyPath, OutputError, StudyError, located
from calibrant.formats.likelihoods import as_likelihood, with_sigma
from calibrant.formats.schema import FunctionOutput, ObservedFile, TargetKeys
from calibrant.models import loading
from calibrant.models.files import existing
from calibrant.models.fingerprint.files import digest
from calibrant.models.fingerprint.functions import function_fingerprint
from calibrant.models.function.returned import as_series
from calibrant.models.readers import READERS, Reader, reader_kind
from calibrant.models.templates.template import fill_experiment
from calibrant.problem.metrics import DEVIANCE, METRICS, Metric
from calibrant.problem.pairing import Comparison, Observed
from calibrant.problem.pairing.matching import comparable, match_keys
from calibrant.problem.target import Target
from calibrant.series import NAMED, Array, Series
from calibrant.tables import read_series
from calibrant.validation import fields_of, validated


def as_reader(keys: TargetKeys, place: KeyPath) -> Reader:
    """The reader of a command's output."""
    if keys.simulated is None:
        raise StudyError(
            "say where the command leaves this output, such as "
            'simulated = { file = "out.csv", column = "flow" }.',
            at=place,
        )
    kind = READERS[reader_kind(keys.simulated)]
    others = [key for key, each in READERS.items() if each is not kind and key in fields_of(each)]
    return validated(kind, keys.simulated, (*place, "simulated"), also=others)


def as_target(
    keys: TargetKeys,
    observed: Mapping[str, Any],
    reader: Reader | None,
    parameters: Collection[str],
    home: Path,
    place: KeyPath,
) -> Target:
    """A target with its observations read. `observed` gives them for each experiment."""
    output = reader or validated(FunctionOutput, keys.simulated or {}, (*place, "simulated"))
    marks = np.ravel(np.array(getattr(output, "missing", []), dtype=object))
    given = {label: each for label, each in observed.items() if each is not None}
    if given and keys.goal != "min":
        raise StudyError(
            "goal is for a target without observations. Remove one.", at=place, about=("goal",)
        )
    for key in () if given else keys.model_fields_set - {"simulated", "observed", "goal", "weight"}:
        if key != "metric" or keys.metric != "rmse":
            raise StudyError(
                f"{key} needs observed values. Add them, or remove it.", at=place, about=(key,)
            )
    sigma, named = keys.sigma, keys.likelihood
    is_parameter = isinstance(sigma, str) and sigma in parameters
    if is_parameter and (named or not has_column(given, sigma, home)):
        named, sigma = with_sigma(named, sigma, place), None
    likelihood = None if named is None else as_likelihood(named, parameters, home, place)
    with located((*place, "metric")):
        by_likelihood = likelihood and "metric" not in keys.model_fields_set
        metric = DEVIANCE if by_likelihood else as_metric(keys.metric, home)
    return Target(
        {
            label: _by_name(each, sigma, place)
            if _is_named(each, has_reader=reader is not None)
            else _observed(each, sigma, label, home, place)
            for label, each in given.items()
        },
        metric,
        Comparison.model_construct(**{key: getattr(keys, key) for key in Comparison.model_fields}),
        output.factor,
        tuple(float(mark) for mark in marks if isinstance(mark, int | float)),
        likelihood,
    )


def as_metric(given: Any, home: Path) -> Metric:
    """A built-in metric, or a function of (simulated, observed) that is lower for a better fit."""
    load = partial(loading.load, home=home)
    function = METRICS.find(given, load) if isinstance(given, str) else given
    if isinstance(function, Metric):
        return function
    if not callable(function):
        raise StudyError(f"{given!r} is neither a metric's name nor a function.")
    name = getattr(function, "__name__", "metric").strip("<>")
    source = json.dumps(function_fingerprint(function), sort_keys=True)
    return Metric(name, _UserMetric(function), digest=digest(source.encode()))


@dataclasses.dataclass(frozen=True)
class _UserMetric:
    function: Callable[[Array, Array], Any]

    def __call__(self, simulated: Array, observed: Array) -> float:
        try:
            return float(self.function(simulated.copy(), observed.copy()))
        except Exception as error:
            kind = StudyError if isinstance(error, TypeError | NameError) else OutputError
            raise kind(
                f"the metric raised {type(error).__name__}: {error}. It takes the arrays "
                "(simulated, observed) and returns one number"
            ) from error


def has_column(observed: Mapping[str, Any], column: str, home: Path) -> bool:
    """Whether the observations come from a table that has this column."""
    label, given = next(iter(observed.items()))
    try:
        _observed(given, column, label, home, ())
    except StudyError:
        return False
    return True


def _is_named(given: Any, *, has_reader: bool) -> bool:
    """Whether a table gives numbers by name, rather than saying where a file has them."""
    if not (isinstance(given, Mapping) and given):
        return False
    lacks_file = has_reader and given.keys() <= fields_of(ObservedFile).keys()
    return not lacks_file and all(isinstance(value, int | float) for value in given.values())


def _by_name(given: Mapping[str, float], sigma: Any, place: KeyPath) -> Observed:
    if isinstance(sigma, Mapping):
        for name in sorted(given.keys() ^ sigma.keys()):
            raise StudyError(f'"{name}" is in only one of observed and sigma. Add it.', at=place)
        sigma = [sigma[name] for name in given]
    plain = _observed(list(given.values()), sigma, "", Path(), place)
    names = np.array(list(given), dtype=str)
    return dataclasses.replace(plain, series=Series(plain.series.values, (names,), NAMED))


def _observed(given: Any, sigma: Any, experiment: str, home: Path, place: KeyPath) -> Observed:
    source = None
    if isinstance(given, str):
        given = {"file": given}
    if isinstance(given, Mapping):
        source = validated(ObservedFile, _for_experiment(given, experiment), (*place, "observed"))
    with located((*place, "observed")):
        series = _read(source, home) if source else _from_python(given)
    with located((*place, "sigma")):
        if isinstance(sigma, str):
            if source is None:
                raise StudyError("a column's name needs observations from a file. Give numbers.")
            if source.columns:
                raise StudyError("one column cannot serve several `columns`. Give a number.")
            sigmas = _read(source.model_copy(update={"column": sigma}), home).values
        else:
            sigmas = _in_order_of(series, _from_python(1.0 if sigma is None else sigma))
        if sigmas.size not in (1, series.values.size):
            raise StudyError(
                f"there are {sigmas.size} values for {series.values.size} observations. "
                "Give one, or one for each."
            )
    return Observed(series, sigmas, any_order=source is not None, has_sigma=sigma is not None)


def _in_order_of(observed: Series, sigma: Series) -> Array:
    if not (observed.keys and sigma.keys) or all(map(np.array_equal, sigma.keys, observed.keys)):
        return sigma.values
    try:
        keys = comparable(sigma.keys, observed.keys)
        return match_keys(keys, observed.keys, interpolate=False).take(sigma.values)
    except (OutputError, StudyError):
        raise StudyError("its index is not that of the observations. Give it theirs.") from None


def _read(source: ObservedFile, home: Path) -> Series:
    return read_series(existing(home, source.file), source).scaled(source.factor)


def _from_python(given: Any) -> Series:
    try:
        return as_series(given)
    except OutputError as error:
        raise StudyError(
            f"{error}. Give a number, a list of numbers, or a table's column."
        ) from None


def _for_experiment(keys: Any, experiment: str) -> Any:
    if isinstance(keys, Mapping):
        return {key: _for_experiment(value, experiment) for key, value in keys.items()}
    return fill_experiment(keys, experiment) if isinstance(keys, str) else keys
