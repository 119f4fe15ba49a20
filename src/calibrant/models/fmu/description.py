"""What an FMU's modelDescription.xml says, as plain data."""

import math
import zipfile
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field
from pathlib import Path, PurePosixPath
from typing import Any, NamedTuple
from xml.etree import ElementTree

import numpy as np

from calibrant.errors import StudyError, listing, located, suggestion
from calibrant.extras import require

_LIBRARIES = (".so", ".dll", ".dylib")
_TRUE = ("true", "1")


class DisplayUnit(NamedTuple):
    """display = factor * value + offset; or, if `is_inverse`, factor / value."""

    factor: float
    offset: float
    is_inverse: bool = False

    def shown(self, value: Any) -> Any:
        """A value of the variable, in this unit."""
        return self.factor / value if self.is_inverse else self.factor * value + self.offset

    def in_fmu(self, shown: Any) -> Any:
        """The inverse of `shown`."""
        return self.factor / shown if self.is_inverse else (shown - self.offset) / self.factor


@dataclass(frozen=True)
class FmuVariable:
    """One variable. `type` names its FMI getter and setter, such as Real or Int32.

    A dimension is a size, or the name of the structural parameter that gives it. `items` are an
    enumeration's. `feedthrough` says whether it may depend directly on an input.
    """

    name: str
    reference: int
    type: str
    causality: str
    variability: str
    initial: str | None
    start: Any = None
    min: float | None = None
    max: float | None = None
    unit: str = ""
    display_units: Mapping[str, DisplayUnit] = field(default_factory=dict)
    description: str = ""
    dimensions: tuple[int | str, ...] = ()
    items: Mapping[str, int] = field(default_factory=dict)
    feedthrough: bool = True

    @property
    def is_real(self) -> bool:
        """Whether it holds floating-point numbers."""
        return self.type in ("Real", "Float32", "Float64")

    @property
    def is_numeric(self) -> bool:
        """Whether it holds numbers, or true and false."""
        return self.type not in ("String", "Binary", "Clock")

    @property
    def address(self) -> tuple[str, int]:
        """What it shares with its aliases."""
        return self.type, self.reference

    @property
    def why_not_settable(self) -> str:
        """Why a value set before initialisation would not hold; empty if it would."""
        if self.type in ("Binary", "Clock"):
            return f"its type is {self.type}"
        if self.variability == "constant":
            return "it is a constant, fixed when the FMU was exported"
        if self.causality == "input" or self.initial == "exact":
            return ""
        if self.initial == "approx":
            return "its start value is only a first guess, which initialisation replaces"
        return "the FMU calculates it from other variables"


@dataclass(frozen=True)
class Description:
    """An FMU, and the interface by which it is run: co-simulation, if it has that."""

    name: str
    version: int
    token: str
    identifier: str
    is_co_simulation: bool
    variables: Mapping[str, FmuVariable]
    start_time: float
    stop_time: float | None
    step_size: float | None
    tolerance: float | None
    time_unit: str
    has_variable_step: bool
    internal_step: float | None
    needs_completed_step: bool
    states: int
    event_indicators: int

    def find(self, name: str) -> FmuVariable:
        """The variable of that name."""
        if name not in self.variables:
            raise StudyError(f'the FMU has no variable "{name}".{self.nearest(name)}')
        return self.variables[name]

    def nearest(self, name: str, among: Collection[str] | None = None) -> str:
        """A sentence that names the most similar variable, or else lists them."""
        among = self.variables if among is None else among
        by_last_part = [each for each in among if each.endswith(f".{name}")]
        if by_last_part:
            return f' Did you mean "{by_last_part[0]}"?'
        return suggestion(name, among) or f" It has: {listing(among)}."


def read_description(path: Path) -> Description:
    """Read an FMU's description, and check that it can run on this system. No code is loaded."""
    require("fmpy", "fmu", "An FMU")
    import fmpy

    with located(path.name):
        try:
            with zipfile.ZipFile(path) as archive:
                names = archive.namelist()
                root = ElementTree.fromstring(archive.read("modelDescription.xml"))
        except (OSError, zipfile.BadZipFile, KeyError, ElementTree.ParseError) as error:
            raise StudyError(
                "this is not an FMU, which is a zip archive with a modelDescription.xml at its top "
                f"({str(error).strip(chr(34))}). Export it again."
            ) from None
        if (version := root.get("fmiVersion", "?")).partition(".")[0] not in ("2", "3"):
            raise StudyError(f"it is of FMI {version}. Export it for FMI 2 or 3.")
        try:
            # Exporters break the schema in harmless ways, so it is not validated.
            model = fmpy.read_model_description(str(path), validate=False)
            variables = _variables(model, root)
        except Exception as error:  # FMPy raises plain exceptions
            raise StudyError(f"its modelDescription.xml cannot be read: {error}") from None
        major = int(version[0])
        platform = fmpy.platform if major == 2 else fmpy.platform_tuple
        interface = _interface(model, names, platform, fmpy.sharedLibraryExtension)
    default = model.defaultExperiment
    start, stop, step, tolerance = (
        _number(getattr(default, key, None))
        for key in ("startTime", "stopTime", "stepSize", "tolerance")
    )
    return Description(
        model.modelName or path.stem,
        major,
        model.guid or "",
        interface.modelIdentifier,
        interface is model.coSimulation,
        variables,
        start or 0.0,
        stop,
        step or None,
        tolerance or None,
        next((v.unit for v in variables.values() if v.causality == "independent"), ""),
        getattr(interface, "canHandleVariableCommunicationStepSize", True),
        _number(getattr(interface, "fixedInternalStepSize", None)) or None,
        getattr(interface, "needsCompletedIntegratorStep", False),
        model.numberOfContinuousStates,
        model.numberOfEventIndicators,
    )


def _interface(model: Any, names: list[str], platform: str, suffix: str) -> Any:
    offered = [each for each in (model.coSimulation, model.modelExchange) if each]
    if not offered:
        raise StudyError("it offers neither co-simulation nor model exchange. Export it for one.")
    for interface in offered:
        if f"binaries/{platform}/{interface.modelIdentifier}{suffix}" in names:
            return interface
    paths = [PurePosixPath(name) for name in names if name.startswith("binaries/")]
    others = sorted({"/".join(path.parts[1:]) for path in paths if path.suffix in _LIBRARIES})
    has_sources = any(name.startswith("sources/") and name.endswith(".c") for name in names)
    raise StudyError(
        f"it has no binary for this system ({platform}/{offered[0].modelIdentifier}{suffix})"
        + (f", only {listing(others)}" if others else "")
        + ". Export it again for this system"
        + (", or build its sources with: fmpy compile FILE." if has_sources else ".")
    )


def _variables(model: Any, root: ElementTree.Element) -> dict[str, FmuVariable]:
    # FMPy passes over `inverse`, a variable's `relativeQuantity` and the range of an unsigned one.
    written = {
        each.get("name"): {k: v for part in each[:1] for k, v in part.items()} | each.attrib
        for each in root.findall("ModelVariables/*")
    }
    units = {
        unit.get("name"): {
            each.get("name", ""): DisplayUnit(
                float(each.get("factor", 1)),
                float(each.get("offset", 0)),
                each.get("inverse") in _TRUE,
            )
            for each in unit.findall("DisplayUnit")
        }
        for unit in root.findall("UnitDefinitions/Unit")
    }
    without_feedthrough = {
        each.variable.name
        for each in model.outputs
        if each.dependencies is not None and all(d.causality != "input" for d in each.dependencies)
    } | {each.derivative.name for each in model.modelVariables if each.derivative}
    found = {}
    for each in model.modelVariables:
        name = (each.alias or each).name
        keys = {
            key: written[name].get(key) or getattr(each.declaredType, key, None)
            for key in ("min", "max", "unit", "relativeQuantity")
        }
        shown = units.get(keys["unit"], {})
        if keys["relativeQuantity"] in (True, *_TRUE):
            shown = {label: unit._replace(offset=0.0) for label, unit in shown.items()}
        kind = each.type
        if kind == "Enumeration":
            kind = "Integer" if model.fmiVersion.startswith("2") else "Int64"
        found[each.name] = FmuVariable(
            each.name,
            each.valueReference,
            kind,
            each.causality,
            each.variability,
            each.initial,
            _start(each),
            _number(keys["min"]),
            _number(keys["max"]),
            keys["unit"] or "",
            shown,
            each.description or "",
            tuple(d.variable.name if d.start is None else d.start for d in each.dimensions),
            {item.name: int(item.value) for item in getattr(each.declaredType, "items", ())},
            name not in without_feedthrough,
        )
    return found


def _start(variable: Any) -> Any:
    if variable.start is None or variable.type in ("String", "Binary", "Clock"):
        return variable.start
    words = variable.start.split()
    values: list[Any]
    if variable.type == "Boolean":
        values = [word.lower() in _TRUE for word in words]
    else:
        is_real = variable.type.startswith(("Real", "Float"))
        values = [float(word) if is_real else int(word) for word in words]
    if not variable.shape:
        return values[0] if values else None
    return np.resize(values, variable.shape).tolist()


def _number(text: Any) -> float | None:
    """None also for the largest float, which exporters write for no bound."""
    value = math.inf if text is None else float(text)
    return value if abs(value) < 1e300 else None
