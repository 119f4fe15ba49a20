"""One thing to say about a study. The warnings and the verdict are both made of these."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Literal, TypeAlias

from calibrant.errors import listing

Topic: TypeAlias = Literal[
    "convergence", "fit", "validation", "parameters", "residuals", "failures"
]
Status: TypeAlias = Literal["sound", "doubtful", "not judged"]


@dataclass(frozen=True)
class Diagnostic:
    """An `answer` to one of the verdict's questions. `names` are the parameters it is about."""

    topic: Topic
    status: Status
    answer: str
    evidence: str = ""
    advice: str = ""
    names: tuple[str, ...] = ()

    @property
    def warning(self) -> str:
        """As it stands among the warnings, which leave the evidence to the verdict."""
        return f"{self.answer} {self.advice}".rstrip()


def joined(names: Iterable[str]) -> str:
    """Names in a sentence: "a, b and c"."""
    *others, last = names
    return f"{listing(others)} and {last}" if others else last


def are(names: Iterable[str]) -> str:
    """Names with their verb: "a is", "a and b are"."""
    given = list(names)
    return f"{joined(given)} {'is' if len(given) == 1 else 'are'}"


def percent(share: float) -> str:
    """A share to two digits: "0.31%", "4.2%", "120%"."""
    return f"{float(f'{100 * share:.2g}'):g}%"
