"""The waves of a history match, as a table."""

from collections.abc import Sequence
from typing import Any, TypeVar

from calibrant.report.excerpts import evenly, shortened

T = TypeVar("T")

_SUFFIX = ".implausibility"


def some_of(items: Sequence[T], most: int) -> list[T]:
    """So many waves, the first and the last among them."""
    return [items[i] for i in evenly(len(items), most)]


def percent(share: float | None) -> str:
    """A share to three digits, however small it is."""
    return "" if share is None else f"{100 * share:.3g}%"


def nroy_volume(waves: Sequence[dict[str, Any]]) -> str:
    """The outcome, as a sentence without its stop."""
    after = f"after wave {waves[-1]['wave']}"
    if not (volume := waves[-1]["volume"]):
        return f"The NROY space is empty {after}"
    return f"NROY space {after}: {percent(volume)} of the prior"


def wave_rows(
    waves: Sequence[dict[str, Any]], most_waves: int, most_targets: int
) -> list[list[str]]:
    """A header, and each wave with the median implausibility of the first few targets."""
    targets = [column for column in waves[0] if column.endswith(_SUFFIX)][:most_targets]
    names = [f"I({shortened(column.removesuffix(_SUFFIX), 20)})" for column in targets]
    return [["wave", "runs", "NROY", "matching", *names]] + [
        [
            str(wave["wave"]),
            f"{wave['runs']:,}",
            percent(wave["volume"]),
            "" if wave["matching"] is None else f"{wave['matching']:.0%}",
            *("" if wave[column] is None else f"{wave[column]:.3g}" for column in targets),
        ]
        for wave in some_of(waves, most_waves)
    ]
