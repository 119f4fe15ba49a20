"""What can go wrong, said in sentences to the modeller."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from difflib import get_close_matches

_MOST_NAMES_LISTED = 30


class CalibrantError(Exception):
    """Base of every error that Calibrant raises on purpose."""


class StudyError(CalibrantError, ValueError):
    """A mistake in the study or its files. The message gives place, cause and remedy."""


class StoreError(CalibrantError):
    """The store is in use, damaged, too new, or cannot be written."""


class StoreInUseError(StoreError):
    """Another process is running the study."""


class ExecutorError(CalibrantError):
    """The cluster or pool cannot be reached, or has stopped working."""


class OutputError(CalibrantError):
    """One run gave no usable result. The run is recorded as failed and the study goes on."""


class ShortOutputError(OutputError):
    """An output ends too soon: a failed run, or a mistake in the study if all do so alike."""


@contextmanager
def located(place: object) -> Iterator[None]:
    """Put `place`, a file or a key, in front of the errors raised inside."""
    try:
        yield
    except (StudyError, OutputError) as error:
        error.args = (f"{place}: {error}",)
        raise


def printable(text: str) -> str:
    """Text without the control characters that would command a terminal."""
    return "".join(c if c.isprintable() or c in "\n\t" else "\ufffd" for c in text)


def listing(names: Iterable[object]) -> str:
    """Join names with commas, cutting a long list short."""
    texts = [str(name) for name in names]
    more = len(texts) - _MOST_NAMES_LISTED
    return ", ".join(texts[:_MOST_NAMES_LISTED]) + (f" and {more} more" if more > 0 else "")


def suggestion(name: str, known: Iterable[str]) -> str:
    """Return ' Did you mean "x"?' for the nearest known name, or nothing if none is near."""
    by_folded = {candidate.casefold(): candidate for candidate in known}
    folded = name.casefold()
    near = get_close_matches(folded, by_folded, n=1) or [
        other for other in by_folded if len(folded) > 2 and folded in other
    ]
    return f' Did you mean "{by_folded[near[0]]}"?' if near else ""
