"""Kill the processes that carry a tag in their environment.

A tag follows a process through `setsid` and the death of its parents, as a process group does
not. Run as a script, this waits for its standard input to close, which it does when Calibrant is
killed, and then kills what Calibrant left running.
"""

import contextlib
import sys
import time
from collections.abc import Iterable

_KILL_SECONDS = 5.0  # heuristic: how long to keep trying


def kill_tagged(variable: str, value: str | None = None, roots: Iterable[int] = ()) -> None:
    """Kill each process with this variable (and value), the `roots`, and all their children."""
    import psutil

    def is_tagged(process: psutil.Process) -> bool:
        try:
            found = process.environ().get(variable)
        except (psutil.Error, OSError):
            return False
        return found is not None and value in (None, found)

    pids, deadline = set(roots), time.monotonic() + _KILL_SECONDS
    while time.monotonic() < deadline:  # repeated, as they may fork during a scan
        processes = {each for each in psutil.process_iter() if each.pid in pids or is_tagged(each)}
        for process in list(processes):
            with contextlib.suppress(psutil.Error):
                processes.update(process.children(recursive=True))
        if not processes:
            return
        for process in processes:
            with contextlib.suppress(psutil.Error):
                process.kill()
        pids.clear()
        time.sleep(0.005)


if __name__ == "__main__":
    sys.stdin.buffer.read()
    kill_tagged(sys.argv[1])
