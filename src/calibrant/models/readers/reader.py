"""What all readers share."""

from abc import abstractmethod
from pathlib import Path

from pydantic import Field

from calibrant.errors import OutputError
from calibrant.series import Series
from calibrant.study_keys import Factor
from calibrant.tables import MAX_BYTES, decode
from calibrant.tables.files import unpacked
from calibrant.tables.table import MalformedTableError
from calibrant.tables.time_keys import TimeKeys


class Reader(TimeKeys):
    """Where one output stands in the files of a run."""

    file: str = Field(description="The file in the run's folder, or `stdout` or `stderr`.")
    factor: Factor = 1.0

    @abstractmethod
    def read(self, path: Path) -> Series:
        """Return the output, before `factor`, or raise `OutputError` with the cause."""

    def for_experiment(self, name: str) -> "Reader":
        """The reader with `{{experiment}}` filled in, where it has keys that take it."""
        return self

    def loaded(self, home: Path) -> "Reader":
        """The reader with any file of its own read, from beside the study file."""
        return self

    def sources(self, home: Path) -> set[Path]:
        """The files of its own that a worker on another machine needs."""
        return set()

    def fingerprint(self) -> str:
        """All that decides what it reads."""
        return self.model_dump_json(
            exclude={"factor", *self.after_reading()}, exclude_defaults=True
        )


def output_bytes(path: Path) -> bytes:
    """The content of an output, unpacked if it is gzipped."""
    try:
        return unpacked(path.read_bytes())
    except MalformedTableError as error:
        raise OutputError(f"{path.name}: {error}") from None


def read_output_text(path: Path) -> str:
    """The text of an output, with plain line ends."""
    return read_output(path)[0]


def read_output(path: Path) -> tuple[str, str]:
    """That text, and the encoding that it was in."""
    if path.stat().st_size > MAX_BYTES:
        raise OutputError(f"{path.name} is larger than the limit of {MAX_BYTES / 1e6:,.0f} MB")
    text, encoding = decode(output_bytes(path))
    text = text.removeprefix("\ufeff").replace("\r\n", "\n")
    if not text.strip():
        raise OutputError(f"{path.name} is empty")
    return text, encoding
