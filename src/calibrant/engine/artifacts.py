"""The folders of runs: the best one's and the first failed ones' are kept, the rest deleted."""

import contextlib
import shutil
import tempfile
from collections import deque
from collections.abc import Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from pathlib import Path

from calibrant.models.model import Outcome
from calibrant.problem.space import Values

MAX_FAILED_KEPT = 5  # heuristic: enough to debug from
_MAX_PENDING_DELETIONS = 4  # heuristic: bounds the disk that undeleted folders take
_ARCHIVED = ("best", "failed", "report.html")


class RunArtifacts:
    """The files beside a store. With no `folder`, nothing is kept."""

    def __init__(self, folder: Path | None) -> None:
        self._folder = folder
        self._failed = 0
        self._deleter: ThreadPoolExecutor | None = None
        self._deleting: deque[Future[None]] = deque()
        self.scratch: Path | None = None

    @contextlib.contextmanager
    def opened(self, study: int, previous: int | None) -> Iterator[None]:
        """Archive the previous study's files, and create the scratch folder for runs."""
        if self._folder is None:
            yield
            return
        if previous not in (None, study):
            _move(self._folder, self._folder / "earlier" / f"study-{previous}")
        _move(self._folder / "earlier" / f"study-{study}", self._folder)
        self._failed = len(list(self._folder.glob("failed/run-*")))
        # A new name each time, as the runs of a killed Calibrant may not be quite gone.
        for stale in self._folder.glob(".running-*"):
            remove(stale)
        for draft in self._folder.glob(".*-report.html"):
            draft.unlink(missing_ok=True)
        self.scratch = Path(tempfile.mkdtemp(prefix=".running-", dir=self._folder))
        try:
            with ThreadPoolExecutor(1) as self._deleter:
                yield
        finally:
            self._deleter = None
            remove(self.scratch)

    def discard(self, files: Path | None) -> None:
        """Delete a run's folder while the next run goes on: it takes as long as a short run."""
        if files is None or self._deleter is None:
            remove(files)
            return
        self._deleting.append(self._deleter.submit(remove, files))
        if len(self._deleting) > _MAX_PENDING_DELETIONS:
            self._deleting.popleft().result()

    def keep_best(self, number: int, files: Path) -> None:
        """Make `files` the folder `best`."""
        if self._folder is None or self.scratch is None:
            remove(files)
            return
        best, former = self._folder / "best", self.scratch / f"former-best-{number}"
        (files / ".run").write_text(str(number))
        if best.exists():
            best.rename(former)
        files.rename(best)
        self.discard(former)

    def best_number(self) -> int | None:
        """The run whose files are in `best`."""
        with contextlib.suppress(OSError, ValueError):
            return int((self._folder / "best" / ".run").read_text()) if self._folder else None
        return None

    @property
    def keeps_failed(self) -> bool:
        """Whether another failed run would be kept."""
        return self._folder is not None and self._failed < MAX_FAILED_KEPT

    def keep_failed(self, outcome: Outcome, values: Values, error: Exception) -> None:
        """Keep a failed run's files with a `failure.txt`, if it is among the first few."""
        if self._folder is None or not self.keeps_failed:
            self.discard(outcome.folder)
            return
        kept = self._folder / "failed" / f"run-{outcome.number}"
        self._failed += not kept.exists()
        remove(kept)
        kept.parent.mkdir(exist_ok=True)
        if outcome.folder:
            outcome.folder.rename(kept)
        kept.mkdir(exist_ok=True)
        lines = [f"Run {outcome.number} failed: {error}", outcome.detail, ""]
        lines += [f"{name} = {value!r}" for name, value in values.items()]
        (kept / "failure.txt").write_text("\n".join(lines) + "\n", encoding="utf-8")


def remove(folder: Path | None) -> None:
    """Delete a folder, also where a model has made parts of it read-only."""
    if folder is None:
        return
    try:
        shutil.rmtree(folder)
    except FileNotFoundError:
        pass
    except OSError:
        for path in [folder, *folder.rglob("*")]:
            with contextlib.suppress(OSError):
                if not path.is_symlink():
                    path.chmod(0o700)
        shutil.rmtree(folder, ignore_errors=True)


def _move(source: Path, destination: Path) -> None:
    for name in _ARCHIVED:
        if (source / name).exists() and not (destination / name).exists():
            destination.mkdir(parents=True, exist_ok=True)
            (source / name).rename(destination / name)
