"""Find the function or class that a study file names as `file.py:name`."""

import contextlib
import importlib
import os
import sys
import traceback
from collections.abc import Iterator
from pathlib import Path
from types import ModuleType
from typing import Any

from calibrant.errors import StudyError, listing, suggestion
from calibrant.models.files import existing
from calibrant.models.fingerprint.includes import declared_roots


def source_file(reference: str, home: Path) -> Path | None:
    """The file of a `file.py:name`; None for `package.module:name`."""
    place, _, name = reference.rpartition(":")
    if not (place and name):
        raise StudyError(f'"{reference}" does not name a function. Write it as "file.py:name".')
    if place.endswith(".py"):
        return existing(home, place)
    beside = home / f"{place}.py"
    return beside if beside.is_file() else None


def load(reference: str, home: Path) -> Any:
    """Run the file, as it is now, and return what it defines under the name."""
    path = source_file(reference, home)
    place, _, name = reference.rpartition(":")
    try:
        with beside(home, path):
            module = _execute(path) if path else importlib.import_module(place)
    except StudyError as error:  # from the simulation layer: it has its own place and remedy
        raise StudyError(f"{place}: {error}") from None
    except (Exception, SystemExit) as error:
        advice = "Keep what it does as a script under if __name__ == '__main__'"
        advice = "Correct it" if isinstance(error, SyntaxError | ImportError) else advice
        raise StudyError(
            f"{place} cannot be imported. {advice}.\n{user_traceback(error)}"
        ) from None
    known = [key for key, item in vars(module).items() if callable(item) and key[0] != "_"]
    if not callable(getattr(module, name, None)):
        raise StudyError(
            f'{place} has no function "{name}". It has: {listing(known)}.{suggestion(name, known)}'
        )
    return getattr(module, name)


def user_traceback(error: BaseException) -> str:
    """Where in the user's code an error arose, without the frames that led there."""
    frames, ours = traceback.extract_tb(error.__traceback__), str(Path(__file__).parent)
    own = [frame for frame in frames if not frame.filename.startswith(("<frozen", ours))]
    lines = traceback.format_list(own[-6:]) + traceback.format_exception_only(error)
    return "".join(lines).rstrip()[-2000:]


@contextlib.contextmanager
def beside(home: Path, script: Path | None) -> Iterator[None]:
    """Work in the study's folder, with the script's neighbours importable.

    They are forgotten afterwards, so that the next study reads them afresh, and reads its own.
    """
    folder = str(script.parent if script else home)
    before, caching = set(sys.modules), sys.dont_write_bytecode
    sys.path.insert(0, folder)
    sys.dont_write_bytecode = True  # a cached module can hide an edit made within the same second
    importlib.invalidate_caches()
    try:
        with contextlib.chdir(home):
            yield
    finally:
        sys.path.remove(folder)
        sys.dont_write_bytecode = caching
        declared = [
            Path(os.path.normpath(home / folder)),
            *(declared_roots(script, home) if script else ()),
        ]
        for name in sys.modules.keys() - before:
            file = getattr(sys.modules[name], "__file__", None) or ""
            places = tuple(str(root / name.partition(".")[0]) for root in declared)
            if file and os.path.normpath(home / file).startswith(places):
                del sys.modules[name]


def _execute(path: Path) -> ModuleType:
    module = ModuleType(path.stem if path.stem not in sys.modules else f"_study_{path.stem}")
    module.__file__ = str(path)
    sys.modules[module.__name__] = module  # dataclasses look their module up
    exec(compile(path.read_bytes(), path, "exec"), vars(module))
    return module
