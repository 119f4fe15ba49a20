"""The first screen: begin a study, or open one."""

from collections.abc import Callable
from urllib.parse import urlencode

from nicegui import ui

from calibrant.errors import CalibrantError
from calibrant.gui.folder import studies_in
from calibrant.gui.views.page import notify_error
from calibrant.gui.views.widgets import box, button, card, heading, notice, text
from calibrant.gui.workspace import Workspace


def address_of(study: str) -> str:
    """The page of a study; with no name, this screen."""
    return f"/?{urlencode({'study': study})}"


def go_to(study: Callable[[], str]) -> None:
    """Open the study that a call makes."""
    try:
        ui.navigate.to(address_of(study()))
    except (CalibrantError, OSError) as error:
        notify_error(error)


def show_start_screen(workspace: Workspace, alert: str = "") -> None:
    """Draw it."""
    ui.navigate.history.replace(address_of(""))
    with box("top", "header"):
        text("Calibrant", "brand")
        text(workspace.folder, "note")
    with box("stack screen alone"):
        notice(alert, "bad")
        heading(
            "Fit a simulator to measurements",
            "Find the values that match, and learn how far to trust them.",
        )
        steps = (
            "You need a simulator that runs, its input file, and a table of observations. "
            "Click the numbers to fit, click the output to match, and run."
        )
        with card("Start with your own model", steps) as actions, actions:
            button("New study", lambda: go_to(workspace.new_study), "add", main=True)
        if found := studies_in(workspace.folder):
            with card("Open a file", "A study, or an input of PEST or MPCOTool."), box("list"):
                for name, kind in found.items():
                    _entry(name, kind, lambda name=name: name)
        with card("Try an example", "It is copied into a new folder here."), box("list"):
            for name, line in workspace.examples.items():
                _entry(name, line, lambda name=name: workspace.copy_example(name))
        text("To work in another folder, start the app with: calibrant gui FOLDER", "note")


def _entry(name: str, note: str, study: Callable[..., str]) -> None:
    with box("entry", "button").on("click", lambda: go_to(study), []):
        text(name, "strong", "span")
        text(note, "note", "span")
