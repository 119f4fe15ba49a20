"""What every executor offers the engine."""

from collections.abc import Sequence
from typing import Protocol

from calibrant.models.model import Outcome, Task


class Executor(Protocol):
    """Does batches of tasks. The engine never has more than `workers` batches out."""

    workers: int

    def start(self, tasks: Sequence[Task]) -> None:
        """Begin a batch, without waiting for it."""

    def finished(self) -> list[Outcome]:
        """Wait for any one batch."""

    def salvage(self) -> list[list[Outcome]]:
        """The batches that have finished but were not yet taken."""
