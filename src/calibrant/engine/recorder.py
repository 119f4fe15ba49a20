"""Score each outcome, keep its files if they matter, and commit it."""

import json
import math
import shutil
from collections.abc import Sequence
from dataclasses import dataclass

from calibrant.engine.artifacts import RunArtifacts, remove
from calibrant.engine.executors.executor import FileRetention
from calibrant.engine.fail_fast import FailFast
from calibrant.engine.request import Request
from calibrant.engine.store.connection import cannot_write
from calibrant.engine.store.rows import RunRow
from calibrant.engine.store.store import Store
from calibrant.errors import OutputError, StudyError
from calibrant.models.model import Outcome
from calibrant.problem.loss import Score
from calibrant.problem.problem import Problem
from calibrant.problem.run import Run

OUTPUT_BYTES = 2_000_000_000
_FULL_DISK_BYTES = 100_000


@dataclass
class SearchProgress:
    """How a search stands. The progress display reads it from another thread."""

    label: str
    budget: int
    runs: int = 0
    failed: int = 0
    made: int = 0  # today, as against replayed
    loss: float = math.inf
    first_failure: str = ""
    loss_words: str = "best loss"  # what to call `loss`; empty where it means nothing


class Recorder:
    """Turns outcomes and stored rows into runs.

    Outputs are kept until `room` bytes are used, and then only those of a run that is the best so
    far; but always where the method `needs_outputs` to be replayed.
    """

    def __init__(
        self,
        problem: Problem,
        store: Store,
        search: int,
        artifacts: RunArtifacts,
        tally: SearchProgress,
        *,
        best: RunRow | None,
        room: int,
        retries: int,
        needs_outputs: bool,
    ) -> None:
        self._problem, self._store, self._search, self._artifacts = (
            problem,
            store,
            search,
            artifacts,
        )
        self._room, self._retries, self._needs_outputs = room, retries, needs_outputs
        self._best = best.rank if best else (math.inf, 0)
        self._first_failures = FailFast(problem)
        self.tally, tally.loss = tally, self._best[0]
        self.hopeless = False

    @property
    def wanted(self) -> FileRetention:
        """Whose files would be kept, were they to finish now."""
        return FileRetention(self._best[0], self._artifacts.takes_failed)

    def record(self, finished: Sequence[tuple[Request, Outcome]]) -> list[Request]:
        """Give each request its run, and return those that are to be tried again instead."""
        rows: list[RunRow] = []
        again = []
        for request, outcome in finished:
            verdict = self._judge(request, outcome)
            request.attempts += 1
            if isinstance(verdict, OutputError) and request.attempts <= self._retries:
                remove(outcome.folder)
                again.append(request)
            else:
                request.order = self._store.last_id + len(rows) + 1
                rows.append(self._row(request, outcome, verdict))
        if rows:
            self._store.add_runs(rows)
            self.tally.runs += len(rows)
            self.tally.made += len(rows)
        return again

    def recall(self, row: RunRow, request: Request) -> Run:
        """A stored run, as it was when it finished."""
        same = row.asked == request.asked
        values = request.values if same else self._problem.with_derived(row.values)
        point = request.point if same else self._problem.point(values)
        if row.loss is None:
            cause = row.cause or ""
            return Run(
                row.number, point, values, "failed", seed=row.seed, seconds=row.seconds, cause=cause
            )
        outputs = self._store.outputs(row) if self._needs_outputs else None
        residuals = self._problem.score(values, outputs).residuals if outputs else None
        scores = tuple(json.loads(row.scores or "[]"))
        return Run(
            row.number, point, values, "ok", row.loss, scores, residuals, row.seed, row.seconds
        )

    def conclude(self) -> None:
        """Raise if no run has succeeded, and the failures show a mistake in the study."""
        if self._best[0] == math.inf:
            self._first_failures.conclude()

    def _judge(self, request: Request, outcome: Outcome) -> Score | Exception:
        try:
            return outcome.error or self._problem.score(request.values, outcome.outputs)
        except (OutputError, StudyError) as error:
            return error.with_traceback(None)

    def _row(self, request: Request, outcome: Outcome, verdict: Score | Exception) -> RunRow:
        assert request.task is not None
        number, seed, seconds = outcome.number, request.task.seed, outcome.seconds
        loss = scores = cause = layout = packed = None
        if isinstance(verdict, Score):
            loss, scores = verdict.loss, repr(list(verdict.scores))
            keep = self._note_success(outcome, loss, request.keep)
            run = Run(
                number,
                request.point,
                request.values,
                "ok",
                loss,
                verdict.scores,
                verdict.residuals,
                seed,
                seconds,
            )
        else:
            cause, keep = str(verdict), False
            self._note_failure(request, outcome, verdict)
            run = Run(
                number,
                request.point,
                request.values,
                "failed",
                seed=seed,
                seconds=seconds,
                cause=cause,
            )
        if outcome.outputs and (keep or self._room > 0 or self._needs_outputs):
            layout, packed = self._store.pack(outcome.outputs)
            self._room -= len(packed)
        request.run = run
        return RunRow(
            request.order, self._search, request.position, number, request.key, run.status, loss,
            seed, seconds, request.asked, request.written, scores, cause, outcome.detail or None,
            layout, packed,
        )  # fmt: skip

    def _note_success(self, outcome: Outcome, loss: float, named: bool) -> bool:
        is_best = (loss, outcome.number) < self._best
        if is_best:
            self._best, self.tally.loss = (loss, outcome.number), loss
            self.hopeless = False
        is_best |= named
        if outcome.folder and is_best:
            # Before the commit: a kill in between then repeats the run, and `best` is never stale.
            self._artifacts.keep_best(outcome.number, outcome.folder)
        elif outcome.folder:
            self._artifacts.discard(outcome.folder)
        return is_best

    def _note_failure(self, request: Request, outcome: Outcome, error: Exception) -> None:
        scratch = self._artifacts.scratch
        if scratch and shutil.disk_usage(scratch).free < _FULL_DISK_BYTES:
            # Not the fault of this point, so it must not be stored as one that fails.
            raise cannot_write(scratch.parent, "no space is left on the device")
        self._artifacts.keep_failed(outcome, request.values, error)
        self.tally.failed += 1
        self.tally.first_failure = (
            self.tally.first_failure or f"Run {outcome.number} failed: {error}"
        )
        if self._best[0] == math.inf:
            self.hopeless |= self._first_failures.hopeless(request.point, error)
