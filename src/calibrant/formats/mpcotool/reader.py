"""Check an input, in any release's spelling, and say what it asks for."""

import math
import os
import re
import sys
from pathlib import Path

from calibrant.errors import StudyError, suggestion
from calibrant.formats.mpcotool.attributes import Attributes
from calibrant.formats.mpcotool.document import Element, read_document
from calibrant.formats.mpcotool.setup import (
    MpcotoolExperiment,
    MpcotoolVariable,
    Setup,
    SimulatorInput,
)
from calibrant.methods.design._grid import MAX_POINTS, GridDesign
from calibrant.methods.design.monte_carlo import MonteCarlo
from calibrant.methods.design.orthogonal import Orthogonal
from calibrant.methods.design.sweep import Sweep
from calibrant.methods.evolve._genome import MAX_BITS
from calibrant.methods.evolve.genetic import Genetic
from calibrant.methods.optimise.climb import Climb
from calibrant.models.files import portable
from calibrant.problem.parameter import PRINTF
from calibrant.validation import validated

_DESIGNS: dict[str, type[Sweep | Orthogonal | MonteCarlo]] = {
    "sweep": Sweep,
    "Monte-Carlo": MonteCarlo,
    "orthogonal": Orthogonal,
}
_LEVELS = {"sweep": "nsweeps", "orthogonal": "nsweeps", "genetic": "nbits"}
_NORMS = {"euclidian": "euclidean", "maximum": "maximum", "taxicab": "taxicab", "rms": "rms"}
# These names were gone before `precision` came, and with it the default of 14 decimals.
_BEFORE_PRECISION = {"format", "simulations", "iterations", "bests", "population", "generations"}
_BEFORE_PRECISION |= {"sweeps", "bits", "crossover", "template"}
_MOST_DECIMALS = 14


def read_setup(text: str, home: Path) -> tuple[Setup, list[str]]:
    """The input, and notes on whatever in it may not be read as its author meant."""
    document = read_document(text)
    notes: list[str] = []
    root = Attributes(document, notes)
    of_experiments = _children(document, "experiment", notes)
    of_variables = _children(document, "variable", notes)

    algorithm = root.keyword("algorithm", [*_DESIGNS, "genetic"])
    steps, final_steps = (0, 0) if algorithm == "genetic" else _step_counts(root)
    climbs = bool(steps or final_steps)
    variables = tuple(
        _variable(each, _LEVELS.get(algorithm), climbs, _default_format(document))
        for each in of_variables
    )
    draws = root.whole("nsimulations", 1) if algorithm == "Monte-Carlo" else 0
    batch = draws or math.prod(variable.levels for variable in variables)
    setup = Setup(
        home=home,
        simulator=_program(root, "simulator", home, required=True),
        evaluator=_program(root, "evaluator", home),
        cleaner=_program(root, "cleaner", home),
        experiments=_experiments(of_experiments, home),
        variables=variables,
        norm=_norm(root),
        method=_genetic(root, document) if algorithm == "genetic" else _design(root, batch),
        draws=draws,
        climb=_climb(root) if climbs else Climb(),
        steps=steps,
        final_steps=final_steps,
        seed=root.whole("seed", 0, default=7007) % 2**32,
        threshold=root.real("threshold", default=0.0),
        timeout=root.real("timeout", 0, default=0.0),
        result_file=home / root.text("result_file", "result"),
        variables_file=home / root.text("variables_file", "variables"),
    )
    weights = [experiment.weight for experiment in setup.experiments]
    if document.tag == "calibrate" and not root.find("norm") and (weights[1:] or weights[0] < 0):
        notes.append(
            f"line {document.line}: this old input names no norm, so the euclidian norm of today's "
            "MPCOTool is used. Releases before 1.5 added up the weighted errors, and may have "
            'found another optimum. Add norm="rms" for the root mean square that their manual '
            'describes, or norm="taxicab" for that sum where no error is negative.'
        )
    for each in (root, *of_experiments, *of_variables):
        notes += each.misspellings()
    return setup, notes


def _children(document: Element, tag: str, notes: list[str]) -> list[Attributes]:
    children = (child for child in document.children if child.tag == tag)
    found = [Attributes(child, notes, (f"{tag}s", i)) for i, child in enumerate(children)]
    if not found:
        raise StudyError(f"there is no {tag}. Add at least one.", line=document.line)
    return found


def _step_counts(root: Attributes) -> tuple[int, int]:
    steps, climbing = root.whole("nsteps", 0, default=0), root.find("climbing")
    is_old = climbing is not None and climbing.key != "climbing"  # and so had no final climb
    return steps, root.whole("nfinal_steps", 0, default=0 if is_old else steps)


def _design(root: Attributes, batch: int) -> GridDesign | MonteCarlo:
    kind = _DESIGNS[root.text("algorithm").strip()]
    if kind is not MonteCarlo and batch > MAX_POINTS:
        root.refuse("algorithm", f"the grid has over {MAX_POINTS:,} points. Lower nsweeps.")
    keep = root.whole("nbest", 1, default=1)
    if keep > batch:
        root.refuse("nbest", f"an iteration has only {batch} points. Keep no more than that.")
    return kind(
        iterations=root.whole("niterations", 1, default=1),
        keep=keep,
        tolerance=root.real("tolerance", 0, default=0.0),
    )


def _climb(root: Attributes) -> Climb:
    relaxation = root.real("relaxation", 0, 2, default=1.0)
    if root.keyword("climbing", ["coordinates", "random"]) == "coordinates":
        return Climb(relaxation=relaxation)
    return Climb(directions="random", trials=root.whole("nestimates", 1), relaxation=relaxation)


def _genetic(root: Attributes, document: Element) -> Genetic:
    options = {
        "population": root.whole("npopulation", 3),
        "generations": root.whole("ngenerations", 1),
        **{key: root.real(key, 0, 1) for key in ("mutation", "reproduction", "adaptation")},
    }
    for key in ("mutation", "reproduction", "adaptation"):
        if options[key] == 1:
            root.refuse(key, "that would replace the whole population. Write a fraction below 1.")
    return validated(Genetic, options, f"line {document.line}")


def _norm(root: Attributes) -> str | float:
    name = root.keyword("norm", [*_NORMS, "p"], "euclidian")
    if name != "p":
        return _NORMS[name]
    power = root.real("p")
    if power <= 0:
        root.refuse("p", "a norm needs a power above 0.")
    return power


def _default_format(document: Element) -> str:
    keys = {key for each in (document, *document.children) for key in each.attributes}
    is_early = document.tag == "calibrate" and keys & _BEFORE_PRECISION and "precision" not in keys
    return "%e" if is_early else f"%.{_MOST_DECIMALS}f"


def _variable(
    given: Attributes, levels: str | None, climbs: bool, otherwise: str
) -> MpcotoolVariable:
    minimum, maximum = given.real("minimum"), given.real("maximum")
    floor = given.real("absolute_minimum", default=-math.inf)
    ceiling = given.real("absolute_maximum", default=math.inf)
    if minimum > maximum:
        given.refuse("minimum", f"that is above the maximum, {maximum:g}. Swap them.")
    if not math.isfinite(maximum - minimum):
        given.refuse("maximum", "the range is too wide to compute with. Narrow it.")
    if floor > minimum:
        given.refuse("absolute_minimum", f"that is above the minimum, {minimum:g}. Lower it.")
    if ceiling < maximum:
        given.refuse("absolute_maximum", f"that is below the maximum, {maximum:g}. Raise it.")
    return MpcotoolVariable(
        given.text("name"),
        minimum,
        maximum,
        floor,
        ceiling,
        _format(given, otherwise),
        given.whole(levels, 1, MAX_BITS if levels == "nbits" else math.inf) if levels else 0,
        given.real("step", 0) if climbs else 0.0,
    )


def _format(given: Attributes, otherwise: str) -> str:
    if given.find("precision"):
        return f"%.{given.whole('precision', 0, _MOST_DECIMALS)}f"
    text = given.text("format", otherwise)
    if not PRINTF.fullmatch(text):
        given.refuse("format", "write a printf format for one number, such as %.3lf or %le.")
    return re.sub(r"^%f$", "%.6f", re.sub(r"(%[-+ #.\d]*)l", r"\1", text))


def _experiments(given: list[Attributes], home: Path) -> tuple[MpcotoolExperiment, ...]:
    found = [
        MpcotoolExperiment(each.text("name"), each.real("weight", default=1.0), _slots(each, home))
        for each in given
    ]
    kinds = [[slot.is_template for slot in experiment.slots] for experiment in found]
    for attributes, own in zip(given, kinds, strict=True):
        if own != kinds[0]:
            first = ", ".join(
                f"{'template' if t else 'input'}{k}" for k, t in enumerate(kinds[0], 1)
            )
            attributes.refuse("name", f"give it the same attributes as the first one: {first}.")
    return tuple(found)


def _slots(given: Attributes, home: Path) -> tuple[SimulatorInput, ...]:
    slots: list[SimulatorInput] = []
    while True:
        template, copied = (f"{kind}{len(slots) + 1}" for kind in ("template", "input"))
        key = copied if given.find(copied) and not given.find(template) else template
        if slots and not given.find(key):
            return tuple(slots)
        slots.append(SimulatorInput(_file(given, key, home), key == template))


def _program(root: Attributes, key: str, home: Path, *, required: bool = False) -> str:
    if not root.text(key, None if required else ""):
        return ""
    if sys.platform == "win32" and (home / f"{root.text(key)}.exe").is_file():
        return f"{portable(root.text(key))}.exe"
    return _file(root, key, home, "It is one path, with no arguments; the PATH is not searched.")


def _file(given: Attributes, key: str, home: Path, advice: str = "") -> str:
    name = portable(given.text(key))
    if not os.path.isfile(home / name):  # noqa: PTH113  (is_file raises on a name that is too long)
        folder, last = os.path.split(home / name)
        beside = os.listdir(folder) if os.path.isdir(folder) else []  # noqa: PTH112, PTH208
        hint = suggestion(last, [each for each in beside if each != last])
        advice = advice or "Paths are relative to the input file."
        given.refuse(key, f"there is no such file in {folder}. {advice}{hint}")
    return name
