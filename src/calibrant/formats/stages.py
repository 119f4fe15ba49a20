"""Methods and stages as a study file or Python gives them."""

from collections.abc import Mapping
from functools import partial
from pathlib import Path
from typing import Any

from calibrant.errors import StudyError, located
from calibrant.formats.schema import StageKeys
from calibrant.formats.validation import validated
from calibrant.methods import Method, find_method
from calibrant.models import loading
from calibrant.study.stage import Stage


def as_stages(given: Any, home: Path) -> list[Stage]:
    """A method's name, a table of its options, a method object, or a list of those."""
    if not isinstance(given, list | tuple):
        return [_as_stage(given, home, "method")]
    if not given:
        raise StudyError("method: the list of stages is empty. Give at least one.")
    return [_as_stage(each, home, f"method {number}") for number, each in enumerate(given, 1)]


def _as_stage(given: Any, home: Path, place: str) -> Stage:
    if isinstance(given, Method):
        return Stage(given)
    if isinstance(given, type) and issubclass(given, Method):
        return Stage(given())
    if isinstance(given, str):
        given = {"name": given}
    if not isinstance(given, Mapping):
        raise StudyError(f"{place}: {given!r} is not a method. Give its name, or a table of keys.")
    own = StageKeys.model_fields
    keys = validated(StageKeys, {k: v for k, v in given.items() if k in own}, place)
    with located(f"{place}.name"):
        kind = find_method(keys.name, partial(loading.load, home=home))
    method = validated(
        kind, {k: v for k, v in given.items() if k not in own}, place, also=list(own)
    )
    with located(f"{place}.carry"):
        carry = loading.load(keys.carry, home) if isinstance(keys.carry, str) else keys.carry
    return Stage(method, keys.parameters, keys.targets, keys.constants, carry)
