"""The parameter table: bounds, scales, nominal values and priors.

An objective prior becomes a penalty, -2 log density up to a constant. So an optimiser finds the
mode of the posterior, and a sampler, for which a penalty is a factor exp(-penalty / 2), draws from
it. The parameter's own prior is flat on the scale on which the density is defined.
"""

import math
from collections.abc import Collection, Mapping
from typing import Any

from calibrant.diagnostic import Diagnostic, warn
from calibrant.errors import located
from calibrant.formats.petab.formulas import quoted
from calibrant.formats.petab.rows import TableRow
from calibrant.problem.parameter import Parameter
from calibrant.problem.target import Penalty
from calibrant.wording import few

_TYPE, _ARGUMENTS = "objectivePriorType", "objectivePriorParameters"
_PRIORS = (
    *("parameterScaleUniform", "parameterScaleNormal", "parameterScaleLaplace"),
    *("uniform", "normal", "laplace", "logNormal", "logLaplace"),
)
_SCALED = {"lin": "{}", "log": "log({})", "log10": "log10({})"}
_ROUNDING = 1e-9  # relative: a nominal value so far beyond a bound is on it


def fixed_values(rows: Mapping[str, TableRow]) -> dict[str, float]:
    """The values of the parameters that are not estimated."""
    return {name: row.number("nominalValue") for name, row in rows.items() if not _is_free(row)}


def parameters_of(
    rows: Mapping[str, TableRow], used: Collection[str]
) -> tuple[dict[str, Parameter], dict[str, Penalty]]:
    """The parameters, and the penalties of their priors. One that is not `used` is left out."""
    fixed, parameters, penalties = fixed_values(rows), {}, {}
    for name, row in rows.items():
        if name in fixed:
            parameters[name] = Parameter(value=fixed[name])
        elif name in used:
            parameters[name] = _estimated(row)
            if parameters[name].free and (penalty := _penalty(row, parameters[name].bounds)):
                penalties[f"prior of {name}"] = penalty
    if idle := [name for name in rows if name not in parameters]:
        warn(Diagnostic.note(f"Not estimated, as no measurement depends on them: {few(idle)}."))
    if penalties:
        names = [name for name in rows if f"prior of {name}" in penalties]
        warn(Diagnostic.note(f"The loss is the deviance plus the priors of {few(names)}."))
    if names := [n for n, row in rows.items() if n not in fixed and row["initializationPriorType"]]:
        message = f"initializationPriorType is not used ({few(names)}): methods pick their starts."
        warn(Diagnostic.note(message))
    return parameters, penalties


def _is_free(row: TableRow) -> bool:
    if row["estimate"].removesuffix(".0") not in ("0", "1"):
        raise row.error(f'estimate is "{row["estimate"]}". Write 1 or 0.')
    return row["estimate"].startswith("1")


def _estimated(row: TableRow) -> Parameter:
    scale, kind = row.choice("parameterScale", list(_SCALED)), row.choice(_TYPE, _PRIORS)
    is_on_scale = kind.startswith("parameterScale")
    low, high = row.number("lowerBound"), row.number("upperBound")
    if low > high:
        raise row.error("lowerBound is above upperBound. Swap them.")
    if low <= 0 and (scale != "lin" or kind.startswith("log")):
        why = f"parameterScale {scale}" if scale != "lin" else f"a {kind} prior"
        raise row.error(f"{why} needs a lowerBound above 0. Bounds are on the linear scale.")
    if kind.lower().endswith("uniform") and row[_ARGUMENTS]:
        ends = [_unscaled(end, scale if is_on_scale else "lin") for end in _arguments(row)]
        low, high = max(low, ends[0]), min(high, ends[1])
        if low > high:
            raise row.error(f"the {kind} prior has no mass between the bounds. Widen one.")
    if low == high:
        return Parameter(value=low)
    keys: dict[str, Any] = {"scale": "linear" if scale == "lin" else "log"}
    if scale != "lin" and not is_on_scale:
        keys["prior"] = {"name": "uniform", "loc": low, "scale": high - low}
    if row["nominalValue"]:
        nominal = row.number("nominalValue")
        keys["start"] = min(max(nominal, low), high)
        if not math.isclose(keys["start"], nominal, rel_tol=_ROUNDING):
            message = (
                f"nominalValue is outside {low:g} to {high:g}, so the start is the nearer end."
            )
            warn(Diagnostic.note(f"{row.place}: {message}"))
    with located(row.place):
        start, parameter = keys.pop("start", None), Parameter(low, high, **keys)
        return parameter if start is None else parameter.starting_at(start)


def _penalty(row: TableRow, bounds: tuple[float, float]) -> Penalty | None:
    kind, name = row.choice(_TYPE, _PRIORS), quoted(row["parameterId"])
    if kind.lower().endswith("uniform"):
        return None
    centre, spread = _arguments(row)
    if spread <= 0:
        raise row.error(f"the second of {_ARGUMENTS} is a spread, and must be above 0.")
    if kind == "logNormal":  # completing the square takes in the density's factor 1 / x
        return Penalty(expression=f"log({name})", value=centre - spread**2, weight=spread**-2)
    if kind == "logLaplace":
        logs = [*map(math.log, bounds)]
        corners = [*logs, min(max(centre, logs[0]), logs[1])]
        least = min(abs(each - centre) / spread + each for each in corners)
        excess = f"abs(log({name}) - {centre!r}) / {spread!r} + log({name}) - {least!r}"
        return Penalty(expression=f"sqrt(max({excess}, 0))", weight=2)
    scale = row.choice("parameterScale", list(_SCALED)) if kind.startswith("param") else "lin"
    scaled = _SCALED[scale].format(name)
    if kind.lower().endswith("normal"):
        return Penalty(expression=scaled, value=centre, weight=spread**-2)
    return Penalty(expression=f"sqrt(abs({scaled} - {centre!r}))", weight=2 / spread)


def _arguments(row: TableRow) -> list[float]:
    given = row.sources(_ARGUMENTS)
    numbers = [each for each in given if isinstance(each, float) and math.isfinite(each)]
    if not len(given) == len(numbers) == 2:
        raise row.error(f'{_ARGUMENTS} is "{row[_ARGUMENTS]}". Give two numbers, such as 0;1.')
    return numbers


def _unscaled(value: float, scale: str) -> float:
    try:
        return value if scale == "lin" else math.pow(math.e if scale == "log" else 10, value)
    except OverflowError:
        return math.inf
