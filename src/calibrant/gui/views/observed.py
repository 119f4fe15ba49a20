"""Where a target's observations are: its own, or those of one experiment."""

import contextlib
from pathlib import Path
from typing import Any

from calibrant.errors import CalibrantError
from calibrant.formats.schema import ObservedFile
from calibrant.gui import reader_keys
from calibrant.gui.folder import within
from calibrant.gui.pick_binary import arrays_in, main_keys, tables_in
from calibrant.gui.template_edits import spare_files
from calibrant.gui.views.controls import plain_select
from calibrant.gui.views.form import Form
from calibrant.gui.views.widgets import box, text, upload_button

_NUMBERS = "A number, or a list"


def show_observed(holder: Form, key: str, target: str, *, unset: str) -> Form | None:
    """Pick the observations under a key of `holder`. `unset` says what it means to have none.

    If they are in a file, this gives the form of that file's keys.
    """
    page, given = holder.page, holder.values.get(key)
    document = page.document
    form = Form(page, (*holder.place, key), ObservedFile, long_form=lambda file: {"file": file})
    file = form.values.get("file") if isinstance(given, str | dict) else None
    now = str(file) if file else unset if given is None else _NUMBERS

    def choose(source: str) -> None:
        keys: Any = {unset: None, _NUMBERS: 0}.get(source, {"file": source})
        if isinstance(keys, dict):
            with contextlib.suppress(CalibrantError):  # the check then says what is wrong
                simulated = document.table("targets", target, "simulated")
                keys |= reader_keys.observed_keys(within(document.home, source), target, simulated)
        page.edit(lambda: holder.set({key: keys}))

    holder.shows(key)
    with box("line"):
        sources = list(dict.fromkeys([*spare_files(document), _NUMBERS, unset, now]))
        picker = plain_select("Observations", sources, now, choose).classes("grow")
        if given is None and not document.get(("targets", target, "observed")):
            picker.props["display-value"] = "Pick the observations…"
        upload_button("Add a file", document.home, lambda names: choose(names[0]))
    if file:
        suggest_columns(form, document.home)
        with box("fields two"):
            for each in main_keys(form.values):
                form.field(each, hint=False)
        text("The key pairs the two sides: a time, a date, a place.", "note")
        form.errors()
    elif given is not None:
        holder.field(key, hint=False, label="Observed values")
    return form if file else None


def suggest_columns(form: Form, folder: Path) -> None:
    """Offer the columns of the table that a form's `file` names."""
    with contextlib.suppress(CalibrantError):
        path = within(folder, str(form.values.get("file")))
        form.suggestions.update(variable=list(arrays_in(path)), table=tables_in(path))
        columns = reader_keys.preview(path, form.values).columns
        form.suggestions.update(column=columns, key=columns)
