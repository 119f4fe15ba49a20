"""One sitting of a study, in which no run is stored or reported under the wrong model."""

import contextlib
import sqlite3
from collections.abc import Callable, Iterator, Sequence

from calibrant.diagnostic import Diagnostic
from calibrant.engine.artifacts import RunArtifacts
from calibrant.engine.executors.executor import Executor
from calibrant.engine.executors.rerunning import Check, RerunningExecutor
from calibrant.engine.recorder import SearchProgress
from calibrant.engine.store.revision import retract_runs
from calibrant.engine.store.store import Store
from calibrant.errors import CalibrantError, StudyError
from calibrant.models.fingerprint import labels
from calibrant.models.model import Outcome, Task
from calibrant.study.edit_watch import EditWatch, state_key
from calibrant.study.progress import ProgressDisplay
from calibrant.study.resume import Provenance
from calibrant.study.stage_runner import RunContext
from calibrant.study.study import Study
from calibrant.study.study_choice import ResumeOptions, StudyChoice
from calibrant.study.verification import (
    MAX_UNASKED_SECONDS,
    Reference,
    Repetition,
    RerunFinding,
    references,
    verify,
)

_MIN_ANNOUNCED_SECONDS = 2.0  # a quicker verification run goes unmentioned; heuristic


class _ModelChanged(BaseException):
    """Ends a method from inside a request. Not an `Exception`, so that no library swallows it."""

    def __init__(self, evidence: RerunFinding) -> None:
        self.evidence = evidence


class Session(ProgressDisplay):
    """Chooses the study, verifies its stored runs, and watches for edits while new ones are done.

    Make it before the executor is opened. It stands between the stages and `progress`, to show no
    loss that is not yet verified. `notes` has what it has told the user, unless it is `quiet`.
    """

    def __init__(
        self,
        study: Study,
        store: Store,
        progress: ProgressDisplay,
        options: ResumeOptions,
        *,
        is_stored: bool,
        quiet: bool = False,
    ) -> None:
        self._study, self._store, self._progress = study, store, progress
        self._verify, self._quiet = options.verify, quiet
        self.notes: list[Diagnostic] = []
        # Without a store, stopping would lose every run.
        self._watch = EditWatch(study.model.watched_files() if is_stored else {})
        self._choice = StudyChoice(study, store, options, self._note)
        self.previous = next((row.id for row in reversed(store.studies())), 0)
        self._waiting: list[Reference] = []  # the run to verify and a spare, until that is begun
        self._is_unverified = False
        self._hidden: list[tuple[SearchProgress, str]] = []
        self._unwatched_after: int | None = None  # the id after which runs were stored unwatched
        self._is_stored, self._has_screened = is_stored, not is_stored
        self.number = 0

    @property
    def has_result(self) -> bool:
        """Whether there is something that may be reported."""
        return not self._is_unverified and bool(self._store.searches(self.number))

    def run(
        self, inner: Executor, artifacts: RunArtifacts, work: Callable[[RunContext], None]
    ) -> None:
        """Do the `work`; and again in another study, if the stored runs turn out not to hold."""
        self._executor = RerunningExecutor(inner, self._begin_check, self._screen, self._is_edited)
        before = {row.id: row for row in self._store.studies()}
        self._choice.choose(self._executor)
        searches = self._store.searches(self._choice.row.id)
        try:
            self._attempt(artifacts, work)
        except _ModelChanged as change:
            self._executor.abandon()
            for search in searches:  # the replay had opened them
                self._store.set_findings(search.id, search.findings, search.stopped)
            self._choice.replace(self._executor, before[self.number], change.evidence)
            self._attempt(artifacts, work)
        except CalibrantError:
            for search in searches if self._is_unverified else ():
                self._store.set_findings(search.id, search.findings, search.stopped)
            raise

    def say(self, message: str) -> None:
        self._progress.say(message)

    @contextlib.contextmanager
    def tracking(self, progress: SearchProgress) -> Iterator[None]:
        if self._is_unverified:
            self._hidden.append((progress, progress.loss_label))
            progress.loss_label = ""
        with self._progress.tracking(progress):
            yield
        self._retract_if_edited()  # before another stage builds on these runs

    def _attempt(self, artifacts: RunArtifacts, work: Callable[[RunContext], None]) -> None:
        row, record = self._choice.row, Provenance.of(self._choice.row.about)
        artifacts.switch(row.id, self.number or self.previous or None)
        self.number = row.id
        self._watch.ignore(record.state)
        is_wanted = record.repeats if self._verify is None else self._verify
        is_wanted &= not self._choice.is_settled
        self._waiting = references(self._store, row.id, self._study, 2) if is_wanted else []
        self._is_unverified = bool(self._waiting)
        try:
            try:
                work(RunContext(self._study, row, self._store, self._executor, artifacts, self))
            except StudyError:  # stored outputs may not fit the targets because they are stale
                if self._waiting:
                    self._executor.begin(self._study.problem)
                    self._finish_check()
                raise
            self._finish_check()
        except (KeyboardInterrupt, CalibrantError):
            self._store.connection.rollback()
            self._retract_if_edited()
            raise
        finally:
            self._note_state()

    def _begin_check(self) -> None:
        if self._waiting:
            self._executor.launch(self._check(*self._waiting))
            self._waiting = []

    def _finish_check(self) -> None:
        """Do the check on its own, if no new run has been needed."""
        if self._waiting and not self._verify and self._waiting[0].seconds > MAX_UNASKED_SECONDS:
            self._note(
                Diagnostic.note(
                    f"The stored runs were not verified, as a run takes "
                    f"{self._waiting[0].seconds:,.0f} s. --verify (verify=True) repeats one, to "
                    "check that the model has not changed."
                )
            )
            self._waiting, self._is_unverified = [], False
        if self._waiting:
            self._begin_check()
        self._executor.await_checks()

    def _check(self, reference: Reference, spare: Reference | None = None) -> Check[None]:
        if reference.seconds > _MIN_ANNOUNCED_SECONDS:
            self.say(f"Verifying the stored runs: run {reference.number} is done again.")
        evidence = yield from verify(self._study, reference, spare)
        if evidence.finding is Repetition.CHANGED:
            if edited := self._watch.changed(self._choice.fingerprint):
                yield from self._watch.written_by(reference.tasks, edited)
            raise _ModelChanged(evidence)
        if Provenance.of(self._choice.row.about).scheme == 1:  # whose runs were never watched
            changed = self._watch.changed(self._choice.fingerprint)
            self._choice.add_state(self._watch.likely_own(changed))
        self._choice.accept(evidence)
        self._watch.ignore(Provenance.of(self._choice.row.about).state)
        self._is_unverified = False
        for progress, label in self._hidden:
            progress.loss_label = label

    def _screen(self, tasks: Sequence[Task], outcomes: list[Outcome]) -> None:
        """Raise if the model may have been edited before these runs ended."""
        if not self._has_screened:
            self._has_screened = True
            self._note_state()  # now, as a kill may come
        elif not self._watch.is_due:
            if self._unwatched_after is None:
                self._unwatched_after = self._store.last_id
            return
        while changed := self._watch.changed(self._choice.fingerprint):
            _set_files_aside(outcomes)
            try:
                [own] = self._executor.complete([self._watch.written_by(tasks, changed)])
            except CalibrantError:
                self._stop()
                raise
            self.say(f"The model itself writes {self._watch.paths(changed)}: that is no edit.")
            self._choice.add_state(own)
            self._watch.ignore(own)
        self._unwatched_after = None

    def _is_edited(self) -> bool:
        return bool(self._watch.changed(self._choice.fingerprint))

    def _retract_if_edited(self) -> None:
        if self._unwatched_after is not None:
            if changed := self._watch.changed(self._choice.fingerprint):
                self._stop()
                raise self._watch.error(changed)
            self._unwatched_after = None

    def _stop(self) -> None:
        if self._unwatched_after is not None:
            retract_runs(self._store, self._unwatched_after)
            self._unwatched_after = None
        for search in self._store.searches(self.number)[-1:]:
            self._store.set_findings(search.id, search.findings, "interrupted")

    def _note_state(self) -> None:
        """Record the variables that the model's own runs have changed, and the files they made."""
        start, now = self._choice.fingerprint, self._study.model.variables()
        changed = {label for label, value in now.items() if start.get(label) != value}
        own = {k for k in changed if k == labels.FUNCTION or labels.is_a(k, labels.VARIABLE)}
        with contextlib.suppress(sqlite3.Error, OSError):  # it must not hide why the study ends
            made = (
                self._study.model.watched_files().keys() - start.keys() if self._is_stored else ()
            )
            own |= {state_key(k) for k in made if labels.is_a(k, labels.FILE, labels.INPUT)}
            self._choice.add_state(own)

    def _note(self, diagnostic: Diagnostic) -> None:
        self.notes.append(diagnostic)
        if not self._quiet:
            self.say(str(diagnostic))


def _set_files_aside(outcomes: list[Outcome]) -> None:
    """Free the names of these runs' folders, for the runs to be done again."""
    for i, outcome in enumerate(outcomes):
        if outcome.folder and outcome.folder.exists():
            aside = outcome.folder.with_name(f"held-{outcome.folder.name}")
            outcomes[i] = outcome._replace(folder=outcome.folder.rename(aside))
