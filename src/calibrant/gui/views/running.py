"""The screen that starts, stops and follows a study."""

import datetime
import math
import time

from nicegui import run, ui

from calibrant.gui.fields import as_text
from calibrant.gui.views.figures import framed, plot, show_fits
from calibrant.gui.views.page import Page, sentence
from calibrant.gui.views.parts import (
    box,
    button,
    card,
    dialog,
    heading,
    named,
    notice,
    output,
    text,
)
from calibrant.gui.views.runs import show_values
from calibrant.gui.watching import ShownRun, Status
from calibrant.problem.errors import CalibrantError
from calibrant.report.excerpts import evenly
from calibrant.report.figures.style import BLUE, Figure, axis, figure, line, numbers
from calibrant.report.text import counted, show

_STEPS = {
    "model": "say how the model is run",
    "parameters": "pick a parameter",
    "targets": "pick a target",
}
_SECONDS_BETWEEN_FITS = 3
_HEIGHT = 250


def show_run(page: Page) -> None:
    """Draw it, and keep it up to date."""
    screen = _Run(page)
    page.after_check.append(screen.show_state)
    ui.timer(1, screen.look)


class _Run:
    def __init__(self, page: Page) -> None:
        self._page, self._process = page, page.activity.process
        self._status: Status | None = None
        self._running: bool | None = None
        self._stopping = False
        self._drawn: dict[str, object] = {}
        self._fit_drawn = -math.inf
        heading(
            "Run",
            "A study goes on if you close this tab or the app, and every finished run is kept.",
        )
        with card():
            with box("line"):
                with box("grow"):
                    self._state = text("", tag="h2").props("role=status")
                    self._detail = text("", "note", "p")
                self._actions = box("line")
            self._bar = named(ui.linear_progress(show_value=False, size="8px"), "Progress")
            self._bar.props("rounded").set_visibility(False)
            with box("tiles") as self._tiles:
                self._figures = {
                    name: _tile(name) for name in ("Runs", "Failed", "Best loss", "Time left")
                }
            self._tiles.set_visibility(False)
        self._trouble = notice(kind="bad")
        with box("beside lead-left") as self._charts:
            with card("Best fit so far"):
                self._fit = box("stack tight")
            with card("Best loss"):
                self._history = box()
                self._values = box()
        self._charts.set_visibility(False)
        self._loss_plot: ui.plotly | None = None
        self._failures = box("stack")

    async def look(self) -> None:
        """Read what is new in the store."""
        try:
            status, running = await run.io_bound(self._page.activity.look)
        except (CalibrantError, OSError) as error:
            self._trouble.set_text(sentence(error))
            return
        if self._state.is_deleted:
            return
        self._status, self._running = status, running
        self._stopping = self._stopping and running
        self._trouble.set_text("" if running else sentence(self._process.error))
        self.show_state()
        if status:
            self._show_progress(status)

    def show_state(self) -> None:
        """The words and the buttons."""
        check, status, running = self._page.check, self._status, self._running
        if running is None:
            return
        ready = bool(check and check.study)
        state, detail = self._words()
        self._state.set_text(state)
        self._detail.set_text(detail)
        is_cut = status is not None and status.search.stopped in ("", "interrupted", "max_time")
        has_best = status is not None and status.best is not None
        if not self._changed(
            "buttons", (running, self._stopping, ready, bool(status), is_cut, has_best)
        ):
            return
        with self._actions.clear():
            if running:
                button("Stop", self._stop, "stop").set_enabled(not self._stopping)
            else:
                if status:
                    button("Start anew…", self._ask_fresh).set_enabled(ready)
                label = "Resume" if is_cut else "Run again" if status else "Start"
                start = button(
                    label, lambda: self._start(), "play_arrow", main=is_cut or not has_best
                )
                start.set_enabled(ready)
            if has_best:
                button(
                    "See the results",
                    lambda: self._page.show("results"),
                    main=not (running or is_cut),
                )

    def _words(self) -> tuple[str, str]:
        check, status = self._page.check, self._status
        if self._stopping:
            return "Stopping…", "Runs in progress are ended, and done again on resuming."
        if self._running and status and not status.search.stopped:
            search = status.search
            stage = f", stage {search.stage} of {status.stages}" if status.stages > 1 else ""
            return f"Running {search.method}{stage}", sentence(search.findings.plan)
        if self._running:
            return "Working…", ""
        if status:
            stopped = status.search.stopped
            state = "Stopped" if stopped in ("", "interrupted", "failures") else "Finished"
            if not stopped:
                return state, "Its process was killed. Every finished run is kept."
            return state, sentence(status.reason).rstrip(".") + "."
        if check and check.study:
            study, stage = check.study, check.study.stages[0].method
            budget = stage.max_runs or stage.default_runs(study.problem)
            trial = self._page.activity.trial
            pace = (
                f" The trial run took {trial.seconds:.2g} s." if trial and not trial.error else ""
            )
            more = ", then more stages" if study.stages[1:] else ""
            return "Ready", (
                f"{counted(len(study.problem.names), 'parameter')} to fit with {stage.title()}, "
                f"in at most {counted(budget, 'run')}{more}.{pace}"
            )
        if check is None:
            return "Checking…", ""
        steps = ["mend what is shown above"] * bool(check.mistakes) + [
            _STEPS[each] for each in check.lacks
        ]
        return "Not ready yet", f"First {', then '.join(steps)}."

    def _show_progress(self, status: Status) -> None:
        left = status.seconds_left if self._running and not status.search.stopped else None
        figures = {
            "Runs": f"{status.runs:,}",
            "Failed": f"{status.failed:,}",
            "Best loss": show(status.loss) if status.best else "none yet",
            "Time left": ""
            if left is None
            else f"at most {datetime.timedelta(seconds=round(left))}",
        }
        if self._running and status.stages == 1 and status.budget >= status.runs:
            figures["Runs"] += f" of {status.budget:,}"
        for name, words in figures.items():
            self._figures[name].set_text(words)
        self._tiles.set_visibility(True)
        self._bar.set_visibility(bool(self._running))
        self._bar.set_value(min(status.done / max(status.budget, 1), 1))
        self._charts.set_visibility(status.best is not None)
        is_due = not self._running or time.monotonic() - self._fit_drawn > _SECONDS_BETWEEN_FITS
        if status.best and is_due:
            self._fit_drawn = time.monotonic()
            self._show_best(status, status.best)
        if self._changed("failures", [(each.cause, each.count) for each in status.failures]):
            self._show_failures(status)

    def _show_best(self, status: Status, best: ShownRun) -> None:
        if self._changed("history", (status.runs, status.records[-1:])):
            if self._loss_plot:
                self._loss_plot.update_figure(framed(_history(status), 170))
            else:
                with self._history:
                    self._loss_plot = plot(_history(status), 170)
        if self._changed("best", (best.row.id, best.row.scores)):
            with self._fit.clear():
                show_fits(best.fits, _HEIGHT + 50)
            with self._values.clear():
                show_values(best)

    def _show_failures(self, status: Status) -> None:
        """Only the counts change, so that an error being read stays where it is."""
        if self._changed("kinds", {each.number for each in status.failures}):
            self._counts = {}
            with self._failures.clear():
                if not status.failures:
                    return
                with card(
                    "Failed runs",
                    "A failed run does not end the study. The first of each kind is shown.",
                ):
                    for each in status.failures:
                        with box("failure stack tight"):
                            self._counts[each.number] = text("", "strong")
                            values = {name: show(value) for name, value in each.values.items()}
                            text(f"Run {each.number}: {as_text(values)}"[:1000], "note")
                            if each.detail:
                                output(each.detail)
        for each in status.failures:
            self._counts[each.number].set_text(f"{counted(each.count, 'run')}: {each.cause}")

    def _changed(self, part: str, key: object) -> bool:
        was, self._drawn[part] = self._drawn.get(part), key
        return was != key

    def _start(self, *, fresh: bool = False) -> None:
        try:
            self._process.start(fresh=fresh)
        except (CalibrantError, OSError) as error:
            self._page.complain(error)
        else:
            self._running = True
            self.show_state()

    async def _stop(self) -> None:
        try:
            await run.io_bound(self._process.stop)
        except CalibrantError as error:
            self._page.complain(error)
        else:
            self._stopping = True
            self.show_state()

    def _ask_fresh(self) -> None:
        def begin() -> None:
            asking.close()
            self._start(fresh=True)

        with dialog("Start anew?") as asking:
            text(
                "No stored run is used again. They stay in the store, as an earlier study.", tag="p"
            )
            with box("line end"):
                button("Start anew", begin, main=True).props("autofocus")


def _tile(name: str) -> ui.label:
    with box("tile"):
        figure = ui.label().classes("figure")
        text(name, "note")
    return figure


def _history(status: Status) -> Figure:
    """The lowest loss after each count of runs, as steps."""
    records = [status.records[row] for row in evenly(len(status.records), 500).tolist()]
    counts, losses = map(list, zip(*records, (status.runs, records[-1][1]), strict=True))
    trace = line(counts, numbers(losses), "best loss", color=BLUE, shape="hv")
    is_wide = min(losses) > 0 and max(losses) > 20 * min(losses)
    y_axis = axis("loss", type="log", dtick=None, nticks=5) if is_wide else axis("loss", nticks=5)
    return figure(
        [trace],
        _HEIGHT,
        xaxis=axis("runs", exponentformat="none", rangemode="tozero"),
        yaxis=y_axis,
    )
