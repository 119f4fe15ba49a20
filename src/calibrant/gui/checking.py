"""Find a study's mistakes while it is edited, and the field that each belongs to."""

import contextlib
import re
import threading
from collections.abc import Callable, Collection, Iterator
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path

from calibrant.errors import CalibrantError
from calibrant.formats.building import build_study
from calibrant.formats.mpcotool.document import Element, read_document
from calibrant.formats.mpcotool.writing import spelling
from calibrant.formats.parameters import as_parameters
from calibrant.formats.schema import TargetKeys
from calibrant.formats.stages import as_stages
from calibrant.formats.study_file import read_study
from calibrant.formats.validation import validated
from calibrant.gui.document import Document
from calibrant.gui.mpcotool_keys import NAMES
from calibrant.gui.toml_edits import Place
from calibrant.models.settings import ModelSettings
from calibrant.study.study import Study

# Loading a user's own metric or method changes the working folder of the whole process.
_ONE_AT_A_TIME = threading.Lock()
_OF_ATTRIBUTE = re.compile(
    r'line (?P<line>\d+): (?:(?P<given>\w+)=".*?": |\w+ needs the attribute "(?P<missing>\w+)"\. )'
)


@dataclass(frozen=True)
class Check:
    """The study, if it is ready to run, and its mistakes."""

    study: Study | None = None
    mistakes: list[str] = field(default_factory=list)


def check(document: Document) -> Check:
    """Check each part by itself, so that one mistake does not hide another; then the whole."""
    tables, mistakes = document.tables, list[str]()
    is_own = document.kind == "study" and not document.unreadable
    is_function = "function" in document.table("model")
    with _ONE_AT_A_TIME:
        for part in _parts(document) if is_own else ():
            with _noted(mistakes, document.path):
                part()
        if not (mistakes or lacks(document)):
            with _noted(mistakes, document.path):
                if not is_own:
                    return Check(read_study(document.path))
                # The model's own code is left to the trial run: it may be slow to import, or crash.
                function = (lambda **_: 0.0) if is_function else None
                left_out = [document.path, document.results]
                home = document.home
                return Check(build_study(tables, home, function=function, left_out=left_out))
    if document.kind == "mpcotool" and not document.unreadable:
        mistakes = [_by_element(each, document.text) for each in mistakes]
    return Check(None, mistakes)


def name_of(place: Place) -> str:
    """What messages call a place: `parameters.beta.min`, or `method 2.points`."""
    steps = (f" {step + 1}" if isinstance(step, int) else f".{step}" for step in place)
    return "".join(steps).removeprefix(".")


def assign(mistake: str, places: Collection[Place]) -> tuple[Place, str] | None:
    """The innermost of the places that a mistake names, and what it says beyond that."""
    for place in sorted(places, key=len, reverse=True):
        if found := re.match(rf"{re.escape(name_of(place))}(?:: |\.| (?=\d))", mistake):
            if not found[0].endswith(": "):
                return place, mistake
            rest = mistake[found.end() :]
            key = (*place, re.sub(r'^(?:the key ")?(\w*)(?s:.*)', r"\1", rest))  # "sigma is -1"
            return key if key in places else place, rest
    return None


def lacks(document: Document) -> list[str]:
    """The tables of a study file that are still to be filled in. That is no mistake."""
    if document.kind != "study" or document.unreadable:
        return []
    model, tables = document.table("model"), document.tables
    has = {
        "model": model.keys() - {"templates", "files"},
        "parameters": tables.get("parameters"),
        "targets": tables.get("targets") or "function" in model,
    }
    return [name for name in has if not has[name]]


def _parts(document: Document) -> Iterator[Callable[[], object]]:
    if "model" not in lacks(document):
        yield partial(validated, ModelSettings, document.table("model"), "model")
    for name, keys in document.table("parameters").items():
        yield partial(as_parameters, {name: keys})
    for name, keys in document.table("targets").items():
        yield partial(validated, TargetKeys, keys, f"targets.{name}")
    yield partial(as_stages, document.tables.get("method", {}), document.home)


@contextlib.contextmanager
def _noted(mistakes: list[str], file: Path) -> Iterator[None]:
    try:
        yield
    except (CalibrantError, OSError) as error:
        mistakes.append(str(error).removeprefix(f"{file.name}: "))
    except Exception as error:  # a user's own method may raise anything
        mistakes.append(f"{type(error).__name__}: {error}")


def _by_element(mistake: str, text: str) -> str:
    """An MPCOTool input's mistake, opening with its place rather than its line."""
    found = _OF_ATTRIBUTE.match(mistake)
    if not found:
        return mistake
    root, line, cause = read_document(text), int(found["line"]), mistake[found.end() :]
    elements: dict[Place, Element] = {(): root}
    for tag in ("experiment", "variable"):
        children = (child for child in root.children if child.tag == tag)
        elements |= {(f"{tag}s", index): child for index, child in enumerate(children)}
    for place, element in elements.items():
        if element.line == line and found["missing"] not in (None, *element.attributes):
            return f"{name_of((*place, found['missing']))}: this is needed. {cause}"
        for name in NAMES:
            given = element.attributes.get(spelling(element, name))
            if given and (given.key, given.line) == (found["given"], line):
                return f"{name_of((*place, name))}: {cause}"
    return mistake
