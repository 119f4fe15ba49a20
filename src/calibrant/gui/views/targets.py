"""The screen of the targets: what is read from the model, and the observations it should match."""

import contextlib
from functools import partial
from pathlib import Path
from typing import Any

from nicegui import background_tasks, run, ui

from calibrant.formats.schema import FunctionOutput, ObservedFile, TargetKeys
from calibrant.gui import picking
from calibrant.gui.checking import assign
from calibrant.gui.folder import files_in, within
from calibrant.gui.templating import templates_of
from calibrant.gui.trying import paired
from calibrant.gui.views.controls import plain_select
from calibrant.gui.views.figures import show_fits
from calibrant.gui.views.form import Form, ask_name
from calibrant.gui.views.page import Page, sentence
from calibrant.gui.views.parts import (
    box,
    button,
    card,
    heading,
    icon_button,
    notice,
    paged,
    text,
    upload_button,
)
from calibrant.gui.views.trial import show_trial
from calibrant.models.readers import READERS, reader_kind
from calibrant.problem.errors import CalibrantError, StudyError
from calibrant.problem.likelihood import LIKELIHOODS
from calibrant.problem.metrics import METRICS

_CARDS = 6
_KINDS = {
    "table": "a column of a table",
    "regex": "a pattern in text",
    "json": "a part of JSON",
    "line": "the start of a line",
    "instructions": "PEST instructions",
}
_NOTHING, _NUMBERS = "None: minimise the output itself", "A number, or a list"


def show_targets(page: Page) -> None:
    """Draw it."""
    names, draw_pager = paged(page, "targets", _CARDS)
    is_function = "function" in page.document.table("model")

    def add(suggested: str, simulated: dict[str, Any]) -> None:
        keys = {} if is_function else {"simulated": simulated}
        ask_name(page, "New target", partial(_add, page, keys), suggested)

    heading("Targets", "Pick an output of the model, and the observations that it should match.")
    show_trial(page, add)
    plots = {name: _target(page, name, is_function) for name in names}
    Form(page, ("targets",)).errors()
    draw_pager()
    with box("line"):
        button("Add a target by hand", lambda: add("", {"file": "stdout"}), "add")
    pair = partial(_pair, page, plots)
    page.after_check.append(lambda: background_tasks.create_lazy(pair(), name=f"pair {id(page)}"))


async def _pair(page: Page, plots: dict[str, ui.element]) -> None:
    """Plot the trial run against the observations, each target in its place."""
    study, trial = page.check.study if page.check else None, page.activity.trial
    fits, trouble = [], ""
    if study and trial and not trial.error:
        try:
            fits = await run.io_bound(paired, page.document, study, trial)
        except (CalibrantError, OSError) as error:
            trouble = str(error)
    found = assign(trouble, [("targets", name) for name in page.document.table("targets")])
    for name, plot in plots.items():
        if plot.is_deleted:
            continue
        is_its_own = bool(trouble) and (found is None or found[0][1] == name)
        with plot.clear():
            if own := [fit for fit in fits if fit.term.name == name]:
                show_fits(own, 250)
            elif is_its_own and "nothing to compare" in trouble:
                text("Pick the observations to see them beside the model.", "empty")
            elif is_its_own:
                notice(sentence(found[1] if found else trouble), "bad")
            elif trouble:
                text(
                    f"This is plotted once {found[0][1] if found else 'all'} can be paired.",
                    "empty",
                )
            elif study:
                text("Do a trial run to see the model beside the observations.", "empty")
            else:
                text("This is plotted once the study has no mistakes.", "empty")


def _add(page: Page, keys: dict[str, Any], name: str) -> None:
    if not name or name in page.document.table("targets"):
        raise StudyError("Give a name that no other target has.")
    page.document.set({("targets", name): keys})
    page.choices.update(picking=False, targets=len(page.document.table("targets")))


def _target(page: Page, name: str, is_function: bool) -> ui.element:
    form = Form(page, ("targets", name), TargetKeys)
    form.suggestions.update(metric=list(METRICS), likelihood=list(LIKELIHOODS))
    with card(name) as actions:
        with actions:
            remove = partial(page.document.set, {form.place: None})
            icon_button("delete", f"Remove {name}", partial(page.edit, remove))
        with box("halves"):
            with box("stack"):
                simulated = _simulated(page, name, is_function)
                observed = _observed(page, form)
                form.errors()
            with box("stack"):
                plot = box("stack tight")
                if "observed" in form.values:
                    with box("fields two"):
                        form.field("metric", hint=False)
                        form.field("weight", hint=False)
        with box("folds"):
            form.more(
                "More on comparing them",
                without=("simulated", "observed"),
            )
            simulated.more("More on reading the output")
            if observed:
                observed.more("More on reading the observations")
    return plot


def _simulated(page: Page, name: str, is_function: bool) -> Form:
    document, place, trial = page.document, ("targets", name, "simulated"), page.activity.trial
    kind = reader_kind(document.table(*place))
    form = Form(page, place, FunctionOutput if is_function else READERS[kind])
    form.shaping = ["file"]

    def read_as(other: str) -> None:
        dropped = dict.fromkeys(form.values.keys() - {"file", "factor"})
        first = {} if other == "table" else {other: 1 if other == "line" else ""}
        page.edit(lambda: form.set(dropped | first))

    with box("stack tight").props("role=group aria-label=Simulated"):
        text("Simulated", tag="h3")
        if is_function:
            text(f'What the function returns as "{name}".', "note")
        elif not form.values and document.get(("model", "outputs")):
            text("The values of these names, which the model's instruction files read.", "note")
        else:
            if trial and trial.folder:
                form.suggestions["file"] = trial.files
                _suggest_columns(form, trial.folder)
            with box("fields two"):
                form.field("file", hint=False)
                with box("field"):
                    text("Read as", "label")
                    plain_select("Read as", {k: _KINDS.get(k, k) for k in READERS}, kind, read_as)
            with box("fields two" if kind == "table" else "stack"):
                for key in ("column", "key") if kind == "table" else (kind,):
                    form.field(key, hint=False)
        form.errors()
    return form


def _observed(page: Page, target: Form) -> Form | None:
    document, given = page.document, target.values.get("observed")
    form = Form(page, (*target.place, "observed"), ObservedFile, long_form=lambda f: {"file": f})
    file = form.values.get("file") if isinstance(given, str | dict) else None
    own = {document.path.name, *templates_of(document), *document.table("model", "templates")}
    files = [each for each in files_in(document.home) if each not in own]
    now = str(file) if file else _NOTHING if given is None else _NUMBERS

    def choose(source: str) -> None:
        keys: Any = {_NOTHING: None, _NUMBERS: 0}.get(source, {"file": source})
        if isinstance(keys, dict):
            with contextlib.suppress(CalibrantError):  # the check then says what is wrong
                path, simulated = within(document.home, source), target.values.get("simulated", {})
                keys |= picking.observed_keys(path, str(target.place[1]), simulated)
        page.edit(lambda: document.set({form.place: keys}))

    with box("stack tight").props("role=group aria-label=Observed"):
        text("Observed", tag="h3")
        with box("line"):
            sources = list(dict.fromkeys([*files, _NUMBERS, _NOTHING, now]))
            picker = plain_select("Observations", sources, now, choose).classes("grow")
            if given is None:
                picker.props["display-value"] = "Pick the observations…"
            upload_button("Add a file", document.home, lambda names: names and choose(names[0]))
        if file:
            _suggest_columns(form, document.home)
            with box("fields two"):
                form.field("column", hint=False)
                form.field("key", hint=False)
            text("The key pairs the two sides: a time, a date, a place.", "note")
            form.errors()
        elif given is not None:
            target.field("observed", hint=False, label="Observed values")
        else:
            text("Without observations, the output itself is minimised.", "note")
    return form if file else None


def _suggest_columns(form: Form, folder: Path) -> None:
    with contextlib.suppress(CalibrantError):
        columns = picking.preview(within(folder, str(form.values.get("file"))), form.values).columns
        form.suggestions.update(column=columns, key=columns)
