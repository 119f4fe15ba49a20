"""The screen of the file's own text."""

from nicegui import ui

from calibrant.errors import CalibrantError
from calibrant.gui.document import ChangedOutsideError
from calibrant.gui.views.page import Page, sentence
from calibrant.gui.views.widgets import box, button, heading, named, notice

_LONGEST = 400_000  # a message to the app may have 1 MB


def show_file(page: Page) -> None:
    """Draw it."""
    document = page.document

    def typed() -> None:
        page.draft = None if editor.value == document.text else (document.content, editor.value)
        saving.set_enabled(page.draft is not None)
        page.show_errors()

    def discard() -> None:
        page.draft = None
        page.edit(document.reload)

    def save() -> None:
        try:
            document.write(editor.value)
        except ChangedOutsideError:
            alert.set_text(
                f"{document.path.name} was changed outside this page, so your text is not saved. "
                "Copy what you need of it, then discard it to see the file as it is."
            )
        except (CalibrantError, OSError) as error:
            alert.set_text(sentence(error))
        else:
            page.draft = None
            page.recheck()
            page.show()

    heading(
        document.path.name,
        "The file itself. The other screens read and write nothing else, apart from templates.",
    )
    if len(document.text) > _LONGEST:
        notice("It is too long to edit here. Use a text editor; the app follows its changes.")
        return
    alert = notice(kind="bad")
    if page.draft and page.draft[0] != document.content:
        page.draft = None  # it was typed before an edit on another screen
    shown = page.draft[1] if page.draft else document.text
    editor = named(ui.textarea(value=shown, on_change=typed), "The file's text")
    editor.props("outlined spellcheck=false wrap=off").classes("editor")
    with box("line end"):
        button("Discard", discard)
        saving = button("Save", save, main=True)
    saving.set_enabled(page.draft is not None)
