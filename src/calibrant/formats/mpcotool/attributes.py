"""Typed values from an element's attributes, under the names that any release gave them."""

import math
import re
from collections.abc import Iterator, Sequence
from typing import NoReturn

from calibrant.errors import KeyPath, StudyError, listing, suggestion
from calibrant.formats.mpcotool.document import Attribute, Element
from calibrant.models.readers.line import leading_number

_OLD_NAMES = {
    "climbing": ("direction", "gradient_method"),
    "result_file": ("result",),
    "variables_file": ("variables",),
    "threshold": ("thresold",),
    "nsimulations": ("simulations",),
    "niterations": ("iterations",),
    "nbest": ("bests",),
    "npopulation": ("population",),
    "ngenerations": ("generations",),
    "nsweeps": ("sweeps",),
    "nbits": ("bits",),
    "reproduction": ("crossover",),
    "template1": ("template",),
}
_KNOWN = {
    "experiment": "name weight",
    "variable": "name minimum maximum absolute_minimum absolute_maximum precision format nsweeps "
    "nbits step",
    "optimize": "simulator evaluator cleaner algorithm seed result_file variables_file norm p "
    "threshold timeout nsimulations niterations nbest tolerance nsteps nfinal_steps climbing "
    "nestimates relaxation npopulation ngenerations mutation reproduction adaptation",
}
_WHOLE = re.compile(r"\s*([-+]?\d{1,20})(?!\d)(.*)", re.ASCII | re.DOTALL)


class Attributes:
    """One element's settings. With no `default`, one is required. Warnings go into `notes`."""

    def __init__(self, element: Element, notes: list[str], keys: KeyPath = ()) -> None:
        self._element, self._notes, self._keys = element, notes, keys
        self._known = _KNOWN.get(element.tag, _KNOWN["optimize"]).split()
        self._taken: set[str] = set()

    def find(self, name: str) -> Attribute | None:
        """The attribute under its present name, or else under an earlier one."""
        keys = (name, *_OLD_NAMES.get(name, ()))
        self._taken.update(keys)
        return next(filter(None, map(self._element.attributes.get, keys)), None)

    def text(self, name: str, default: str | None = None) -> str:
        """Text that is not empty, unless the default is."""
        found = self._given(name, required=default is None)
        text = found.text if found else default or ""
        if not text and default != "":
            self.refuse(name, "it is empty. Fill it in.")
        return text

    def keyword(self, name: str, options: Sequence[str], default: str | None = None) -> str:
        """One of the options."""
        word = self.text(name, default).strip()
        if word not in options:
            self.refuse(name, f"write one of: {listing(options)}.{suggestion(word, options)}")
        return word

    def whole(
        self, name: str, least: int, most: float = math.inf, default: int | None = None
    ) -> int:
        """The whole number with which the text begins."""
        found = self._given(name, required=default is None)
        if found is None:
            return default or 0
        match = _WHOLE.fullmatch(found.text)
        if not match or not least <= int(match[1]) <= most:
            self.refuse(name, f"write a whole number{_span(least, most)}.")
        self._note_rest(found, int(match[1]), re.sub(r"^\.0*$", "", match[2]))
        return int(match[1])

    def real(
        self,
        name: str,
        least: float = -math.inf,
        most: float = math.inf,
        default: float | None = None,
    ) -> float:
        """The number with which the text begins. It is infinite only where the default is."""
        found = self._given(name, required=default is None)
        if found is None:
            return default or 0.0
        number, rest = leading_number(found.text) or (math.nan, "")
        if not (least <= number <= most and (math.isfinite(number) or number == default)):
            self.refuse(name, f"write a number{_span(least, most)}.")
        self._note_rest(found, number, rest)
        return number

    def refuse(self, name: str, remedy: str) -> NoReturn:
        """Raise the error for an attribute, or for its element if it is not given."""
        found = self.find(name)
        given = f'{found.key}="{found.text[:80]}": ' if found else ""
        line = (found or self._element).line
        error = StudyError(given + remedy, about=(*self._keys, name), line=line)
        error.cause = remedy
        raise error

    def misspellings(self) -> Iterator[str]:
        """A note on each ignored attribute that looks meant as one that is missing."""
        missing = [name for name in self._known if name not in self._element.attributes]
        for key, found in self._element.attributes.items():
            is_known = key in self._taken or key in self._known
            is_earlier = any(key in names for names in _OLD_NAMES.values())
            if not (is_known or is_earlier) and (hint := suggestion(key, missing)):
                yield f'line {found.line}: "{key}" means nothing to MPCOTool and is ignored.{hint}'

    def _given(self, name: str, *, required: bool) -> Attribute | None:
        found = self.find(name)
        if required and found is None:
            others = self._element.attributes.keys() - self._known - self._taken
            near = [key for key in sorted(others) if suggestion(key, [name])]
            remedy = f'Is "{near[0]}" meant as that?' if near else "Add it."
            self.refuse(name, f'{self._element.tag} needs the attribute "{name}". {remedy}')
        return found

    def _note_rest(self, found: Attribute, number: float, rest: str) -> None:
        if rest.strip():
            self._notes.append(
                f'line {found.line}: {found.key}="{found.text[:80]}" is read as {number:g}, '
                "as MPCOTool reads it."
            )


def _span(least: float, most: float) -> str:
    if most < math.inf:
        return f" from {least:g} to {most:g}"
    return f" of at least {least:g}" if least > -math.inf else ""
