"""Apply the targets' readers to a run's files, each distinct reader once."""

import os
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from calibrant.diagnostic import collecting
from calibrant.errors import KeyPath, OutputError, StudyError, located
from calibrant.models import files
from calibrant.models.fingerprint import labels
from calibrant.models.readers import Reader
from calibrant.models.readers.instructions import InstructionsReader
from calibrant.models.readers.table import TableReader
from calibrant.models.templates.template import Template
from calibrant.problem.space import Values
from calibrant.series import NAMED, Key, Series
from calibrant.tables.binary.detection import HEAD_BYTES
from calibrant.tables.files import GZIP


class OutputReading:
    """The targets' `own` readers, and the `shared` ones, whose values form one nameless output."""

    def __init__(
        self, home: Path, own: Mapping[str, Reader], shared: Sequence[InstructionsReader]
    ) -> None:
        self._newline_terminated: set[str] = set()
        self._own: dict[str, int] = {}
        self._readers: list[tuple[KeyPath, Template, Reader]] = []
        known: dict[str, int] = {}
        for name, reader in own.items():
            keys = reader.model_dump_json(exclude={"factor"})
            if keys not in known:
                known[keys] = len(self._readers)
                self._add(("targets", name, "simulated"), reader, home)
            self._own[name] = known[keys]
        self._first_shared = len(self._readers)
        for reader in shared:
            self._add(("model", "outputs"), reader, home)
        self._names = _all_names([reader for _, _, reader in self._readers[self._first_shared :]])
        self.files = [reader.file for _, _, reader in self._readers]
        self.sources = {path for _, _, reader in self._readers for path in reader.sources(home)}

    def fingerprint(self) -> dict[str, str]:
        """What decides the values that are read."""
        readers = [reader for _, _, reader in self._readers]
        parts = {labels.READER.format(n): readers[i].fingerprint() for n, i in self._own.items()}
        if shared := readers[self._first_shared :]:
            parts[labels.SHARED_READERS] = "; ".join(
                f"{r.fingerprint()} {r.factor}" for r in shared
            )
        return parts

    def read(self, values: Values, find: Callable[[str], Path]) -> dict[str, Series]:
        """Each output by its name. `find` gives the path of a file that the model has written."""
        found = []
        for place, file, reader in self._readers:
            with located(place):
                path = find(file.fill(values))
                with collecting() as raised:  # this may be another thread, or another machine
                    series = reader.read(path)
                if raised:
                    named = (replace(d, message=f"{file.text}: {d.message}") for d in raised)
                    series = replace(series, diagnostics=tuple(named))
                found.append((series, reader.factor))
                if isinstance(reader, TableReader) and found[-1][0].values.size > 1:
                    self._check_last_line(file.text, path)
        outputs = {name: found[index][0] for name, index in self._own.items()}
        if shared := [series.values * factor for series, factor in found[self._first_shared :]]:
            all_raised = tuple(
                d for each, _ in found[self._first_shared :] for d in each.diagnostics
            )
            outputs[""] = Series(
                np.concatenate(shared), (self._names,), NAMED, diagnostics=all_raised
            )
        return outputs

    def _check_last_line(self, name: str, path: Path) -> None:
        """A table cut inside its last number looks whole, unless the model ends its lines."""
        with path.open("rb") as file:
            head = file.read(HEAD_BYTES)
            if head.startswith(GZIP) or b"\0" in head:  # binary, so it has no lines
                return
            file.seek(-1, os.SEEK_END)
            last = file.read()
        if last == b"\n":
            self._newline_terminated.add(name)
        elif name in self._newline_terminated and last in b"0123456789.":
            raise OutputError(f"{path.name} is truncated: unlike before, it stops inside a line")

    def _add(self, place: KeyPath, reader: Reader, home: Path) -> None:
        with located(place):
            self._readers.append((place, Template(files.inside(reader.file)), reader.loaded(home)))


def _all_names(readers: Sequence[Reader]) -> Key:
    found: dict[str, tuple[str, str]] = {}
    for reader in readers:
        assert isinstance(reader, InstructionsReader)
        for name in reader.names.tolist():
            if name.lower() in found:
                raise StudyError(
                    f"{found[name.lower()][1]} and {reader.instructions} both read "
                    f'"{name}". Rename it in one of them.',
                    at=("model", "outputs"),
                )
            found[name.lower()] = name, reader.instructions
    return np.array([name for name, _ in found.values()], dtype=str)
