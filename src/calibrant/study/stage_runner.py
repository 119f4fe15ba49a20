"""Run one stage: put the engine together, and let the method use it."""

import dataclasses
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from calibrant.diagnostics.declaration import declared_by
from calibrant.engine.artifacts import RunArtifacts
from calibrant.engine.dispatcher import Dispatcher
from calibrant.engine.evaluator import Evaluator, Stop
from calibrant.engine.executors.executor import Executor
from calibrant.engine.recorder import OUTPUT_BYTES, Recorder, SearchProgress
from calibrant.engine.replay import Replay
from calibrant.engine.request import RequestFactory, run_seeds
from calibrant.engine.rescoring import rescore
from calibrant.engine.store.rows import SearchRow, StudyRow
from calibrant.engine.store.store import Store
from calibrant.errors import located
from calibrant.problem.findings import Findings
from calibrant.problem.problem import Problem
from calibrant.problem.samples import Samples
from calibrant.problem.snapshot import dump_region, dump_scoring
from calibrant.problem.space import Values
from calibrant.study.progress import ProgressDisplay
from calibrant.study.study import Study

_MOST_STARTS = 1000


@dataclass(frozen=True)
class RunContext:
    """What all the stages of a running study share."""

    study: Study
    row: StudyRow
    store: Store
    executor: Executor
    artifacts: RunArtifacts
    progress: ProgressDisplay
    is_scored: bool = True  # a prediction is not


@dataclass(frozen=True)
class WarmStart:
    """What a stage leaves to the next: its best values, and any samples, of equal weight."""

    values: Values = field(default_factory=dict)
    samples: Sequence[Values] = ()


class StageRunner:
    """Stage `number`, starting from what came `before`, with at most `cap` runs."""

    def __init__(self, place: RunContext, number: int, before: WarmStart, cap: int | None) -> None:
        self._place, self._number = place, number
        study, store = place.study, place.store
        self._stage = stage = study.stages[number - 1]
        self._method = method = stage.method
        scoped = stage.scoped(study.problem)
        with located(study.place_of(number)):
            narrowed, held = stage.narrowed(scoped, before.values)
            self._problem = stage.with_starts(narrowed, before.values, before.samples)
        self._held = held | stage.own_constants(study.problem)
        own_budget = method.max_runs or method.default_runs(self._problem)
        self._budget = own_budget if cap is None else min(own_budget, cap)
        self._findings = declared_by(method)
        self._row, self._max_time = self._find_row(scoped)
        searches = store.searches(place.row.id)
        self._all = [search.id for search in searches]
        self._comparable = [search.id for search in searches if search.scope == self._row.scope]
        self.stopped = ""
        self.runs = 0
        self.legacy = before

    def run(self) -> None:
        """Replay the record, and go on from there. Afterwards `legacy` is its own."""
        place, store, method, own = self._place, self._place.store, self._method, [self._row.id]
        place.executor.begin(self._problem)
        counts = store.counts(own)
        replay = Replay(
            store,
            self._row,
            self._problem,
            self._comparable,
            budget=self._budget,
            workers=place.executor.workers,
            last_number=store.largest("number", self._all),
            outputs=method.uses_residuals,
        )
        if replay.length:
            place.progress.say(
                f"Resuming {method.title()} from {sum(counts.values()):,} stored runs."
            )
        best = store.best(self._comparable)
        if best and (outputs := store.outputs(best)):
            self._problem.name_targets(outputs)  # a replay may never look at any
        tally = SearchProgress(method.title(), self._budget, failed=counts.get("failed", 0))
        if not place.is_scored:
            tally.loss_words = ""
        elif self._problem.stochastic:
            tally.loss_words = "luckiest run's loss"
        recorder = Recorder(
            self._problem,
            store,
            self._row.id,
            place.artifacts,
            tally,
            best=best,
            room=OUTPUT_BYTES - store.output_bytes(self._all),
            retries=place.study.model.retries,
            needs_outputs=method.uses_residuals,
        )
        dispatcher = Dispatcher(
            place.executor, place.study.model, recorder, method.threshold, self._max_time
        )
        evaluator = Evaluator(
            self._problem,
            RequestFactory(self._problem, place.study.model, self._held),
            replay,
            dispatcher,
            recorder,
            run_seeds(self._row.seed),
            self._publish,
            stored=sum(store.counts(self._comparable).values()),
        )
        try:
            with place.progress.following(tally):
                stopped = self._search(evaluator)
        except KeyboardInterrupt:
            store.connection.rollback()
            dispatcher.salvage()
            self._end("interrupted")
            raise
        self._end(
            dispatcher.halt if dispatcher.cut_short or dispatcher.halt == "threshold" else stopped
        )
        recorder.conclude()
        self.runs = replay.position
        self._hand_over(evaluator)

    def _search(self, evaluator: Evaluator) -> str:
        rng = np.random.default_rng([self._row.seed, self._number])
        if self._number == len(self._place.study.stages):
            self._method.prepare(self._problem, evaluator)
        try:
            if findings := self._method.search(self._problem, evaluator, rng):
                self._publish(findings)
            spent = not evaluator.remaining and not self._findings.reason
            evaluator.finish(returned=True)
        except Stop as stop:
            evaluator.finish(returned=False)
            return stop.stopped
        return "max_runs" if spent else "finished"

    def _hand_over(self, evaluator: Evaluator) -> None:
        # Only from this stage's own runs: a later stage's must not change where that one starts.
        best, recorded = evaluator.best, self._place.store.best([self._row.id])
        if recorded and (best is None or recorded.rank < (best.loss, best.number)):
            values = self._problem.with_derived(recorded.values)
        else:
            values = best.values if best else {}
        rows = []
        if self._number < len(self._place.study.stages) and (
            samples := Samples.read(self._problem, self._findings.tables.get("samples", {}))
        ):
            rng = np.random.default_rng(self._row.seed)
            rows = [samples.row(i) for i in samples.shuffled(min(len(samples), _MOST_STARTS), rng)]
        if values:
            self.legacy = WarmStart(self._problem.constants | values, rows)

    def _publish(self, findings: Findings) -> None:
        if findings.plan and findings.plan != self._findings.plan:
            self._place.progress.say(f"{self._method.title()}: {findings.plan}")
        self._findings = self._findings.updated(findings)
        self._place.store.set_findings(self._row.id, self._findings)

    def _end(self, stopped: str) -> None:
        self.stopped = stopped
        self._place.store.set_findings(self._row.id, self._findings, stopped)

    def _find_row(self, scoped: Problem) -> tuple[SearchRow, float | None]:
        """This stage's search in the store, with the runs rescored, and the time that it has."""
        place, store, method = self._place, self._place.store, self._method
        given = [method.seed, *(stage.method.seed for stage in place.study.stages)]
        seed = next((each for each in given if each is not None), place.row.seed)
        scope = self._stage.scope(place.study.problem)
        region, scoring = (
            store.add_document(dump_region(scoped)),
            store.add_document(dump_scoring(scoped)),
        )
        comparable = [search for search in store.searches(place.row.id) if search.scope == scope]
        if count := rescore(store, comparable, scoped, region, scoring):
            place.progress.say(f"The targets have changed: {count:,} stored runs were rescored.")
        options = method.model_dump(mode="json", fallback=repr)
        row = SearchRow(
            0,
            place.row.id,
            self._number,
            method.title(),
            seed,
            options,
            scope,
            region,
            scoring,
            [],
            "",
            self._findings,
        )
        max_time = method.max_time
        for old in comparable:
            if (old.stage, old.method, old.seed) == (row.stage, row.method, row.seed):
                row = dataclasses.replace(row, id=old.id, legs=old.legs)
                if (old.region, old.scoring) == (region, scoring):  # else they are out of date
                    row = dataclasses.replace(row, findings=old.findings.updated(self._findings))
                is_last = self._number == len(place.study.stages)
                if not is_last and (old.stopped, old.options) == ("max_time", options):
                    max_time = 0.0  # its time is spent, and the next stage has built on its runs
        return store.save_search(row), max_time
