"""The screen of the parameters: click a number in an input file to make it one."""

import keyword
from functools import partial
from typing import Any

from nicegui import ui

from calibrant.formats.parameters import read_parameter_table
from calibrant.formats.schema import StudyFile
from calibrant.gui import templating
from calibrant.gui.fields import as_text, free_field
from calibrant.gui.folder import within
from calibrant.gui.numbers import Token, name_for
from calibrant.gui.views.controls import plain_input, plain_select
from calibrant.gui.views.form import Form, ask_name
from calibrant.gui.views.page import Page, sentence
from calibrant.gui.views.parts import (
    box,
    button,
    card,
    dialog,
    heading,
    icon_button,
    notice,
    paged,
    text,
)
from calibrant.gui.views.source import show_source
from calibrant.problem.errors import CalibrantError, located
from calibrant.problem.parameter import Parameter
from calibrant.problem.space import RESERVED

_ROWS = 20
_COLUMNS = ("min", "max", "start", "scale")
_OTHER_KINDS = ("value", "expression", "choices", "prior")


def show_parameters(page: Page) -> None:
    """Draw it."""
    document = page.document
    templates = templating.templates_of(document)
    lead = "Click a number in the input file to have it fitted." if templates else ""
    heading("Parameters", lead or "The model's unknown inputs, and the range of each.")
    if isinstance(document.get(("parameters",)), str):
        _from_table(page)
        return
    with box("beside" if templates else "stack"):
        if templates:
            _template(page, templates)
        with card("Parameters to fit") as actions:
            with actions:
                button(
                    "Add by name",
                    lambda: ask_name(page, "New parameter", partial(_add, page)),
                    "add",
                )
            _rows(page)
            if not document.table("parameters"):
                how = "Click a blue number." if templates else "Pick an input file under Model."
                notice(f"There are none yet. {how}")
            Form(page, ("parameters",)).errors()


def _template(page: Page, templates: list[str]) -> None:
    name = page.choices.get("template")
    name = name if name in templates else templates[0]

    with card(name if len(templates) == 1 else "Template") as actions:
        if len(templates) > 1:
            with actions:
                plain_select("Template", templates, name, partial(page.choose, "template"))
        try:
            source = templating.Source(page.document.home, name)
        except (CalibrantError, OSError) as error:
            notice(sentence(error), "warning")
            return
        if source.is_foreign:
            notice("This template has another tool's marks, so its numbers cannot be clicked.")
        picked = None if source.is_foreign else partial(_picked, page, source)
        show_source(name, source.lines, picked, page.choices.setdefault(f"source {name}", {}))


def _picked(page: Page, source: templating.Source, token: Token) -> None:
    known = page.document.table("parameters")
    if token.name in known:
        _details(page, token.name)
    elif token.name in RESERVED:
        ui.notify(f"Calibrant fills in {token.name} itself.")
    elif token.name:
        page.edit(lambda: _add(page, token.name))
    else:
        _new_parameter(page, source, token)


def _new_parameter(page: Page, source: templating.Source, token: Token) -> None:
    known, number = page.document.table("parameters"), free_field("", kind=float)

    def keys() -> dict[str, Any]:
        found: dict[str, Any] = {}
        for key, typed in (("min", low), ("max", high)):
            with located(key.title()):
                found[key] = number.value(typed.value)
        if None not in found.values() and found["min"] <= token.value <= found["max"]:
            found["start"] = token.value
        return (
            found
            | ({"scale": "log"} if log.value else {})
            | ({"integer": True} if whole.value else {})
        )

    def add(existing: str | None = None) -> None:
        chosen = existing or name.value.strip()
        try:
            own = None if existing else keys()
            page.apply(
                lambda: templating.add_parameter(
                    page.document, source, token, chosen, own, keep_width=fixed.value
                )
            )
        except (CalibrantError, OSError) as error:
            trouble.set_text(sentence(str(error).removeprefix(f"parameters.{chosen}: ")))
        else:
            asking.close()

    with dialog(f"Fit the number {token.text}") as asking:
        text(f"Line {token.line + 1}: {source.lines[token.line].strip()[:200]}", "output", "pre")
        with box("fields three"):
            guess = name_for(source.lines, token, [*known, *RESERVED, *keyword.kwlist], "p")
            name = plain_input("Name", guess).props("autofocus")
            ends = (f"{end:g}" for end in templating.bounds_around(token.value))
            low, high = map(plain_input, ("Min", "Max"), ends)
        for each in (name, low, high):
            each.on("keydown.enter", lambda: add())
        log = ui.checkbox("Log scale, for a range of several powers of ten").props("dense")
        whole = ui.checkbox("Whole numbers only").props("dense")
        fixed = ui.checkbox("Keep its width, for a file with fixed columns").props("dense")
        trouble = notice(kind="bad")
        with box("line end"):
            if known:
                same = plain_select("Use an existing parameter", list(known), None, add)
                same.classes("grow").props["display-value"] = "Or use an existing parameter…"
            button("Add parameter", lambda: add(), main=True)


def _add(page: Page, name: str) -> None:
    templating.check_name(name, page.document.table("parameters"))
    page.document.set({("parameters", name): {"min": 0, "max": 1}})
    page.choices["parameters"] = len(page.document.table("parameters"))


def _form(page: Page, name: str) -> Form:
    def long_form(given: Any) -> dict[str, Any]:
        is_pair = isinstance(given, list)
        return dict(zip(("min", "max"), given, strict=False)) if is_pair else {"value": given}

    return Form(page, ("parameters", name), Parameter, long_form=long_form)


def _rows(page: Page) -> None:
    names, draw_pager = paged(page, "parameters", _ROWS)
    with box("rows"):
        for title in ("Name", *map(str.title, _COLUMNS), "") if names else ():
            text(title, "label")
        for name in names:
            with box("row-of"):
                _row(page, name)
    draw_pager()


def _row(page: Page, name: str) -> None:
    form = _form(page, name)
    text(name, "strong name")
    kind = next((key for key in _OTHER_KINDS if key in form.values), None)
    if kind and "min" not in form.values:
        with box("line spanning"):
            text("constant" if kind == "value" else kind, "note")
            form.field(kind, hint=False, label=f"{kind} of {name}")
    else:
        for key in _COLUMNS:
            form.field(key, hint=False, label=f"{key} of {name}")
    with box("line buttons"):
        icon_button("tune", f"All options of {name}", partial(_details, page, name))
        remove = partial(templating.remove_parameter, page.document, name)
        icon_button("delete", f"Remove {name}", partial(page.edit, remove))
    if more := {k: v for k, v in form.values.items() if k not in (*_COLUMNS, kind, "value")}:
        text(as_text(more), "note under")
    form.errors()


def _details(page: Page, name: str) -> None:
    with dialog(f"Parameter {name}", "wide") as details:
        form = _form(page, name)
        form.suggestions["prior"] = _priors(form.values)
        form.errors()
        form.grid()
        with box("line end"):
            button("Done", details.close, main=True)
    details.on("before-hide", lambda: page.show())
    page.show_mistakes()


def _priors(keys: dict[str, Any]) -> list[dict[str, Any]]:
    """Distributions to begin from, which suit the range."""
    low, high = keys.get("min"), keys.get("max")
    if not (isinstance(low, int | float) and isinstance(high, int | float)):
        low, high = 0, 1
    middle, width = (float(f"{each:.3g}") for each in ((low + high) / 2, high - low))
    priors = [{"name": "norm", "loc": middle, "scale": width / 4}]
    if low >= 0:
        priors.append({"name": "lognorm", "s": 0.5, "scale": middle})
        priors.append({"name": "gamma", "a": 2, "scale": middle / 2})
    return [*priors, {"name": "beta", "a": 2, "b": 2, "loc": low, "scale": width}]


def _from_table(page: Page) -> None:
    document = page.document

    def take_in() -> None:
        rows = read_parameter_table(within(document.home, document.tables["parameters"]))
        document.set({("parameters",): None} | {("parameters", n): k for n, k in rows.items()})

    with card("From a table", "Edit that file, or copy its rows into the study file.") as actions:
        with actions:
            button("Copy into the study file", lambda: page.edit(take_in))
        Form(page, (), StudyFile).field("parameters")
