"""The registry of methods, metrics, likelihoods and readers: built in, installed or the user's."""

from collections.abc import Callable, Iterator, Mapping
from functools import cached_property
from importlib import metadata
from pkgutil import resolve_name
from typing import Any, Generic, TypeVar

from calibrant.errors import StudyError, listing, suggestion

T = TypeVar("T")


class Registry(Mapping[str, T], Generic[T]):
    """The built-in items of one kind by name, and a search that also finds other people's.

    A built-in given as `"module:name"` is imported when it is first asked for. Installed packages
    add names in the entry point group `calibrant.<noun>s`; they cannot replace a built-in.
    """

    def __init__(self, noun: str, builtins: Mapping[str, T | str]) -> None:
        self._noun, self._builtins = noun, builtins

    def __getitem__(self, name: str) -> T:
        given = self._builtins[name]
        item: T = resolve_name(given) if isinstance(given, str) else given
        return item

    def __contains__(self, name: object) -> bool:
        return name in self._builtins

    def __iter__(self) -> Iterator[str]:
        return iter(self._builtins)

    def __len__(self) -> int:
        return len(self._builtins)

    def names(self) -> list[str]:
        """The built-in names, then the installed ones."""
        return list(dict.fromkeys([*self._builtins, *self._installed]))

    def find(self, name: str, load: Callable[[str], Any] = resolve_name) -> Any:
        """The item of this name, in any case; or what `load` gives for a `module:name`."""
        if ":" in name:
            return load(name)
        key = _normalised(name)
        if key in self._builtins:
            return self[key]
        if key not in self._installed:
            raise StudyError(
                f'there is no {self._noun} "{name}". There are: {listing(self.names())}.'
                f"{suggestion(name, self.names())}"
            )
        return self._load_installed(key)

    def _load_installed(self, name: str) -> Any:
        first, *others = self._installed[name]
        if others:
            rivals = listing(f'"{point.value}"' for point in (first, *others))
            raise StudyError(
                f'several installed packages have a {self._noun} "{name}". '
                f"Write one of these in place of the name: {rivals}."
            )
        try:
            return first.load()
        except Exception as error:
            package = first.dist.name if first.dist else first.module
            raise StudyError(
                f'the {self._noun} "{name}" of the package {package} cannot be imported: '
                f"{type(error).__name__}: {error}. Upgrade or reinstall that package."
            ) from error

    @cached_property
    def _installed(self) -> dict[str, list[metadata.EntryPoint]]:
        found: dict[str, dict[str, metadata.EntryPoint]] = {}
        for point in metadata.entry_points(group=f"calibrant.{self._noun}s"):
            found.setdefault(_normalised(point.name), {})[point.value] = point
        return {name: list(points.values()) for name, points in sorted(found.items())}


def _normalised(name: str) -> str:
    return name.lower().replace("_", "-").replace(" ", "-")
