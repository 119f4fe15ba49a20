"""Run one stage: assemble the engine, and call the method."""

import dataclasses
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from calibrant.diagnostics.declaration import declared_by
from calibrant.engine.artifacts import RunArtifacts
from calibrant.engine.dispatcher import Dispatcher
from calibrant.engine.evaluator import Evaluator, Stop
from calibrant.engine.executors.executor import Executor
from calibrant.engine.recorder import MAX_OUTPUT_BYTES, Recorder, SearchProgress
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

_MAX_STARTS = 1000  # samples passed to the next stage; heuristic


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
    """Stage `number`, warm-started from the `previous` one, with at most `cap` runs."""

    def __init__(
        self, context: RunContext, number: int, previous: WarmStart, cap: int | None
    ) -> None:
        self._context, self._number = context, number
        study, store = context.study, context.store
        self._stage = stage = study.stages[number - 1]
        self._method = method = stage.method
        scoped = stage.scoped(study.problem)
        with located(study.place_of(number)):
            narrowed, fixed = stage.narrowed(scoped, previous.values)
            self._problem = stage.with_starts(narrowed, previous.values, previous.samples)
        self._fixed = fixed | stage.own_constants(study.problem)
        own_budget = method.max_runs or method.default_runs(self._problem)
        self._budget = own_budget if cap is None else min(own_budget, cap)
        self._findings = declared_by(method)
        self._row, self._max_time = self._open_search(scoped)
        searches = store.searches(context.row.id)
        self._all_searches = [search.id for search in searches]
        self._comparable = [search.id for search in searches if search.scope == self._row.scope]
        self.stopped = ""
        self.runs = 0
        self.warm_start = previous

    def run(self) -> None:
        """Replay the record, and go on from there. It sets `warm_start` for the next stage."""
        context, store, method, own = (
            self._context,
            self._context.store,
            self._method,
            [self._row.id],
        )
        context.executor.begin(self._problem)
        counts = store.counts(own)
        replay = Replay(
            store,
            self._row,
            self._problem,
            self._comparable,
            budget=self._budget,
            workers=context.executor.workers,
            last_number=store.largest("number", self._all_searches),
            outputs=method.uses_residuals,
        )
        if replay.length:
            context.progress.say(
                f"Resuming {method.title()} from {sum(counts.values()):,} stored runs."
            )
        best = store.best(self._comparable)
        if best and (outputs := store.outputs(best)):
            self._problem.name_targets(outputs)  # a replay may never look at any
        progress = SearchProgress(method.title(), self._budget, failed=counts.get("failed", 0))
        if not context.is_scored:
            progress.loss_label = ""
        elif self._problem.stochastic:
            progress.loss_label = "lowest sampled loss"
        recorder = Recorder(
            self._problem,
            store,
            self._row.id,
            context.artifacts,
            progress,
            best=best,
            output_limit=MAX_OUTPUT_BYTES - store.output_bytes(self._all_searches),
            retries=context.study.model.retries,
            needs_outputs=method.uses_residuals,
        )
        dispatcher = Dispatcher(
            context.executor, context.study.model, recorder, method.threshold, self._max_time
        )
        evaluator = Evaluator(
            self._problem,
            RequestFactory(self._problem, context.study.model, self._fixed),
            replay,
            dispatcher,
            recorder,
            run_seeds(self._row.seed),
            self._publish,
            stored=sum(store.counts(self._comparable).values()),
        )
        try:
            with context.progress.tracking(progress):
                stopped = self._search(evaluator)
        except KeyboardInterrupt:
            store.connection.rollback()
            dispatcher.collect_finished()
            self._end("interrupted")
            raise
        self._end(
            dispatcher.stop_reason
            if dispatcher.has_queued or dispatcher.stop_reason == "threshold"
            else stopped
        )
        recorder.conclude()
        self.runs = replay.position
        self._set_warm_start(evaluator)

    def _search(self, evaluator: Evaluator) -> str:
        rng = np.random.default_rng([self._row.seed, self._number])
        if self._number == len(self._context.study.stages):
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

    def _set_warm_start(self, evaluator: Evaluator) -> None:
        # Only from this stage's own runs: a later stage's must not change where that one starts.
        best, recorded = evaluator.best, self._context.store.best([self._row.id])
        if recorded and (best is None or recorded.rank < (best.loss, best.number)):
            values = self._problem.with_derived(recorded.values)
        else:
            values = best.values if best else {}
        rows = []
        if self._number < len(self._context.study.stages) and (
            samples := Samples.read(self._problem, self._findings.tables.get("samples", {}))
        ):
            rng = np.random.default_rng(self._row.seed)
            rows = [samples.row(i) for i in samples.shuffled(min(len(samples), _MAX_STARTS), rng)]
        if values:
            self.warm_start = WarmStart(self._problem.constants | values, rows)

    def _publish(self, findings: Findings) -> None:
        if findings.plan and findings.plan != self._findings.plan:
            self._context.progress.say(f"{self._method.title()}: {findings.plan}")
        self._findings = self._findings.updated(findings)
        self._context.store.set_findings(self._row.id, self._findings)

    def _end(self, stopped: str) -> None:
        self.stopped = stopped
        self._context.store.set_findings(self._row.id, self._findings, stopped)

    def _open_search(self, scoped: Problem) -> tuple[SearchRow, float | None]:
        """This stage's search in the store, with the runs rescored, and the time that it has."""
        context, store, method = self._context, self._context.store, self._method
        given = [method.seed, *(stage.method.seed for stage in context.study.stages)]
        seed = next((each for each in given if each is not None), context.row.seed)
        scope = self._stage.scope(context.study.problem)
        region, scoring = (
            store.add_document(dump_region(scoped)),
            store.add_document(dump_scoring(scoped)),
        )
        comparable = [search for search in store.searches(context.row.id) if search.scope == scope]
        if count := rescore(store, comparable, scoped, region, scoring):
            context.progress.say(f"The targets have changed: {count:,} stored runs were rescored.")
        options = method.model_dump(mode="json", fallback=repr)
        row = SearchRow(
            0,
            context.row.id,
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
                is_last = self._number == len(context.study.stages)
                if not is_last and (old.stopped, old.options) == ("max_time", options):
                    max_time = 0.0  # its time is spent, and the next stage has built on its runs
        return store.save_search(row), max_time
