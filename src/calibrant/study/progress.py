"""Show how a study is going: a bar on a terminal, lines in a log, one line in a notebook."""

import contextlib
import datetime
import math
import sys
import threading
import time
from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING, Any

from calibrant.engine.recorder import SearchProgress

if TYPE_CHECKING:
    from rich.console import RenderableType

_FIRST_LINE, _LONGEST_PAUSE = 2.0, 60.0
_SHORTEST_STALL = 20.0


class ProgressDisplay:
    """Shows nothing."""

    def say(self, message: str) -> None:
        """Tell the user one thing."""

    @contextlib.contextmanager
    def following(self, tally: SearchProgress) -> Iterator[None]:
        """Show a search while it runs."""
        yield


class StallDetector:
    """Notices, once, that runs have stopped ending."""

    def __init__(self) -> None:
        self._made, self._since, self._longest, self._told = 0, 0.0, 0.0, False

    def hint(self, made: int, elapsed: float) -> str:
        """What to tell the user, given how many runs have ended after so many seconds."""
        pause = elapsed - self._since
        if made > self._made:
            self._made, self._since, self._longest = made, elapsed, max(self._longest, pause)
        elif made and not self._told and pause > max(_SHORTEST_STALL, 10 * self._longest):
            self._told = True
            return (
                f"No run has ended for {pause:.0f} s, far longer than before. If the model hangs, "
                "interrupt the study, give the model a timeout, and resume."
            )
        return ""


class LogProgress(ProgressDisplay):
    """Plain lines on standard error, ever rarer, so that a log of days stays readable."""

    def say(self, message: str) -> None:
        with contextlib.suppress(OSError):  # a closed terminal must not end the study
            print(message, file=sys.stderr, flush=True)

    @contextlib.contextmanager
    def following(self, tally: SearchProgress) -> Iterator[None]:
        done, started = threading.Event(), time.monotonic()

        def follow() -> None:
            told, next_line, stall = False, self._pause(0), StallDetector()
            while not done.wait(0.25):
                if tally.first_failure and not told:
                    told = True
                    self.say(tally.first_failure)
                elapsed = time.monotonic() - started
                if hint := stall.hint(tally.made, elapsed):
                    self.say(hint)
                if elapsed >= next_line:
                    next_line += self._pause(next_line)
                    self._show(tally, elapsed)

        thread = threading.Thread(target=follow, daemon=True)
        thread.start()
        try:
            yield
        finally:
            done.set()
            thread.join()
        self._show(tally, time.monotonic() - started, ended=True)

    def _pause(self, elapsed: float) -> float:
        return min(max(elapsed, _FIRST_LINE), _LONGEST_PAUSE)

    def _show(self, tally: SearchProgress, elapsed: float, ended: bool = False) -> None:
        self.say(_line(tally, 0 if ended else elapsed))


class TerminalProgress(LogProgress):
    """A bar that is drawn again in place."""

    def __init__(self) -> None:
        from rich.console import Console

        self._console = Console(stderr=True, markup=False, highlight=False, emoji=False)

    def say(self, message: str) -> None:
        with contextlib.suppress(OSError):
            self._console.print(message, soft_wrap=True)

    @contextlib.contextmanager
    def following(self, tally: SearchProgress) -> Iterator[None]:
        from rich.live import Live
        from rich.progress_bar import ProgressBar
        from rich.table import Table

        started = time.monotonic()

        def draw() -> "RenderableType":
            row = Table.grid(padding=(0, 1))
            bar = ProgressBar(total=tally.budget, completed=tally.runs, width=16)
            row.add_row(tally.label, bar, _state(tally, time.monotonic() - started))
            return row

        live = Live(
            console=self._console, get_renderable=draw, transient=True, redirect_stdout=False
        )
        with live, super().following(tally):
            yield

    def _show(self, tally: SearchProgress, elapsed: float, ended: bool = False) -> None:
        if ended:
            super()._show(tally, elapsed, ended)


class NotebookProgress(LogProgress):
    """One line under a notebook's cell, which is rewritten in place.

    It is no stream: a notebook shows standard error in red, and keeps every line of it.
    """

    def __init__(self, display: Callable[..., Any]) -> None:
        self._display = display
        self._line: Any = None

    def say(self, message: str) -> None:
        self._display({"text/plain": message}, raw=True)

    @contextlib.contextmanager
    def following(self, tally: SearchProgress) -> Iterator[None]:
        self._line = self._display({"text/plain": f"{tally.label}:"}, raw=True, display_id=True)
        try:
            with super().following(tally):
                yield
        except BaseException:  # the line must not go on promising a time left
            self._show(tally, 0, ended=True)
            raise

    def _pause(self, elapsed: float) -> float:
        return 0.5 if elapsed < _LONGEST_PAUSE else 5.0

    def _show(self, tally: SearchProgress, elapsed: float, ended: bool = False) -> None:
        self._line.update({"text/plain": _line(tally, 0 if ended else elapsed)}, raw=True)


def for_library() -> ProgressDisplay:
    """A bar where someone is watching, and otherwise silence."""
    ipython = sys.modules.get("IPython")
    if ipython is not None and hasattr(ipython.get_ipython(), "kernel"):
        return NotebookProgress(ipython.display.display)
    return (
        TerminalProgress() if sys.stderr is not None and sys.stderr.isatty() else ProgressDisplay()
    )


def for_command_line() -> ProgressDisplay:
    """A bar on a terminal, and otherwise lines."""
    return TerminalProgress() if sys.stderr.isatty() else LogProgress()


def _line(tally: SearchProgress, elapsed: float) -> str:
    return f"{tally.label}: {_state(tally, elapsed)}"


def _state(tally: SearchProgress, elapsed: float) -> str:
    state = f"{tally.runs:,}/{tally.budget:,} runs, {tally.failed:,} failed"
    if tally.loss_words and math.isfinite(tally.loss):
        state += f", {tally.loss_words} {tally.loss:.6g}"
    if tally.made and elapsed:
        left = max(0, tally.budget - tally.runs) * elapsed / tally.made
        state += f", at most {datetime.timedelta(seconds=round(left))} left"
    return state
