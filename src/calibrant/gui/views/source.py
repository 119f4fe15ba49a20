"""A text file whose numbers can be clicked."""

from collections.abc import Callable
from typing import Any

from nicegui import ui

from calibrant.errors import printable
from calibrant.gui.numbers import Token, tokens_in
from calibrant.gui.views.widgets import box, named, pager

_LINES, _NARROW, _WIDEST, _MOST_TOKENS = 200, 52, 2_000, 4_000


class _Lines(ui.element, component="../assets/source.js"):
    pass


def show_source(
    name: str, lines: list[str], picked: Callable[[Token], object] | None, state: dict[str, Any]
) -> None:
    """Show the lines, a page at a time. `state` keeps the page and the search over a redrawing."""

    is_wide = any(len(line.rstrip()) > _NARROW for line in lines[:_LINES])

    def go(start: int, wanted: str | None = None) -> None:
        state.update(start=start, find=state.get("find", "") if wanted is None else wanted)
        fill()

    def fill() -> None:
        wanted, start = state.get("find", "").casefold(), state.get("start", 0)
        found = [i for i, line in enumerate(lines) if wanted in line.casefold()]
        tokens: list[Token] = []
        shown = [_parts(lines[i], i, tokens, bool(picked)) for i in found[start : start + _LINES]]
        with place.clear():
            view = named(_Lines(), f"The numbers in {name}")
            view.props["lines"] = shown
            if is_wide:
                view.classes("wide")
            if picked:
                view.on("pick", lambda event: picked(tokens[event.args]))
            pager(start, _LINES, len(found), go)

    if len(lines) > 40:
        search = ui.input(value=state.get("find", ""), placeholder="Show only the lines with…")
        named(search, "Find").props("outlined dense debounce=300")
        search.on_value_change(lambda event: go(0, event.value))
    place = box("stack tight")
    fill()


def _parts(line: str, index: int, tokens: list[Token], clickable: bool) -> dict[str, Any]:
    line, end = line.rstrip("\r\n"), 0
    parts: list[dict[str, Any]] = []
    for token in tokens_in(line[: _WIDEST + 100], index) if clickable else ():
        if token.end <= _WIDEST and len(tokens) < _MOST_TOKENS:
            parts.append({"text": _plain(line[end : token.start])})
            parts.append({"text": token.text, "name": token.name, "id": len(tokens)})
            tokens.append(token)
            end = token.end
    rest = line[end:_WIDEST] + "…" * (len(line) > _WIDEST)
    return {"number": index + 1, "parts": [*parts, {"text": _plain(rest)}]}


def _plain(text: str) -> str:
    return printable(text.replace("\ufeff", ""))
