"""The folders of runs: the best one's and examples of failures are kept, the rest deleted."""

import contextlib
import shutil
import tempfile
from collections import deque
from collections.abc import Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from pathlib import Path

from calibrant.engine.executors.executor import FileRetention
from calibrant.engine.fail_fast import failure_signature
from calibrant.models.model import Outcome
from calibrant.problem.space import Values

# Heuristics. So many failed runs are kept, and then the first of each kind, up to so many kinds.
MAX_FAILED_KEPT, MAX_FAILURE_KINDS = 5, 20
_OUTAGE = "outage"
_MAX_PENDING_DELETIONS = 4  # heuristic: bounds the disk that undeleted folders take
_ARCHIVED = ("best", "failed", "report.html")


class RunArtifacts:
    """The files beside a store. With no `folder`, nothing is kept."""

    def __init__(self, folder: Path | None) -> None:
        self._folder = folder
        self._failed: dict[str, str] = {}  # the signature of each example, by its folder
        self._deleter: ThreadPoolExecutor | None = None
        self._deleting: deque[Future[None]] = deque()
        self.scratch: Path | None = None

    @contextlib.contextmanager
    def opened(self, study: int, previous: int | None) -> Iterator[None]:
        """Archive the previous study's files, and create the scratch folder for runs."""
        if self._folder is None:
            yield
            return
        self.switch(study, previous)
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

    def switch(self, study: int, previous: int | None) -> None:
        """Archive the previous study's files, and bring back any that this one has."""
        if self._folder is None:
            return
        remove(self._folder / "failed" / _OUTAGE)
        if previous not in (None, study):
            _move(self._folder, self._folder / "earlier" / f"study-{previous}")
        _move(self._folder / "earlier" / f"study-{study}", self._folder)
        self._failed = _examples_in(self._folder / "failed")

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

    def retention(self, best_loss: float) -> FileRetention:
        """Whose files would be kept, were they to finish now."""
        if len(self._failed) < MAX_FAILED_KEPT:
            return FileRetention(best_loss, self._folder is not None)
        kinds = frozenset(self._failed.values())
        return FileRetention(best_loss, len(kinds) < MAX_FAILURE_KINDS, kinds)

    def keep_failed(self, outcome: Outcome, values: Values, error: Exception) -> None:
        """Keep a failed run's files, if it is among the first few or the first of its kind."""
        name = f"run-{outcome.number}"
        if name in self._failed or self.retention(0).wants_failure(str(error)):
            self._keep_failure(name, outcome, values, error)
            self._failed[name] = failure_signature(str(error))
        else:
            self.discard(outcome.folder)

    def forget_failed(self, number: int) -> None:
        """Delete any example of this run, which no longer counts as failed."""
        if self._folder and self._failed.pop(f"run-{number}", None) is not None:
            remove(self._folder / "failed" / f"run-{number}")

    def keep_outage(self, outcome: Outcome, values: Values, error: Exception) -> None:
        """Keep the run that showed an outage, until the study is resumed."""
        with contextlib.suppress(OSError):  # the outage may be this very disk's
            self._keep_failure(_OUTAGE, outcome, values, error)

    def await_deletions(self) -> None:
        """Wait until discarded folders are gone, so that their runs can be done again."""
        while self._deleting:
            self._deleting.popleft().result()

    def _keep_failure(self, name: str, outcome: Outcome, values: Values, error: Exception) -> None:
        if self._folder is None:
            remove(outcome.folder)
            return
        kept = self._folder / "failed" / name
        remove(kept)
        kept.parent.mkdir(exist_ok=True)
        if outcome.folder:
            outcome.folder.rename(kept)
        kept.mkdir(exist_ok=True)
        lines = [f"Run {outcome.number} failed: {error}", outcome.detail, ""]
        lines += [f"{name} = {value!r}" for name, value in values.items()]
        (kept / "failure.txt").write_text("\n".join(lines) + "\n", encoding="utf-8")


def _examples_in(failed: Path) -> dict[str, str]:
    """The signature of each failed run that is kept in a folder."""
    found = {}
    for path in failed.glob("run-*/failure.txt"):
        first_line = path.read_text(encoding="utf-8", errors="replace").partition("\n")[0]
        found[path.parent.name] = failure_signature(first_line.partition(" failed: ")[2])
    return found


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
