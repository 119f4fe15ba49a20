"""End the processes that carry a mark in their environment.

A mark follows a process through `setsid` and the death of its parents, as a process group does
not. Run as a script, this waits for its standard input to close, which it does when Calibrant is
killed, and then ends what Calibrant left running.
"""

import contextlib
import sys
import time
from collections.abc import Iterable

_PATIENCE = 5.0


def end_marked(variable: str, value: str | None = None, roots: Iterable[int] = ()) -> None:
    """Kill each process with this variable (and value), the `roots`, and all their children."""
    import psutil

    def marked(process: psutil.Process) -> bool:
        try:
            found = process.environ().get(variable)
        except (psutil.Error, OSError):
            return False
        return found is not None and value in (None, found)

    pids, deadline = set(roots), time.monotonic() + _PATIENCE
    while time.monotonic() < deadline:  # again and again, as they may fork while we look
        doomed = {each for each in psutil.process_iter() if each.pid in pids or marked(each)}
        for process in list(doomed):
            with contextlib.suppress(psutil.Error):
                doomed.update(process.children(recursive=True))
        if not doomed:
            return
        for process in doomed:
            with contextlib.suppress(psutil.Error):
                process.kill()
        pids.clear()
        time.sleep(0.005)


if __name__ == "__main__":
    sys.stdin.buffer.read()
    end_marked(sys.argv[1])
