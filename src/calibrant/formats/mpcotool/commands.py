"""The simulator, evaluator and cleaner as a study's model, experiments and target."""

import os
import re
import shlex
import subprocess
import sys
from collections.abc import Collection, Iterable
from pathlib import Path
from typing import Any, NamedTuple

from calibrant.formats.mpcotool.setup import Setup
from calibrant.models.files import escapes, inside

_TARGET = "objective"
_SCRIPT_BYTES = 1_000_000


class _Shell(NamedTuple):
    copy: str
    remove: str
    show: str
    has_content: str
    regardless: str  # do the second, whatever came of the first


_SHELL = (
    _Shell("copy /y {} {} >nul", "del /q {}", "type {}", "dir {} >nul", "{} & {} >&2 & exit 0")
    if sys.platform == "win32"
    else _Shell("cp {} {}", "rm -f {}", "cat {}", "test -s {}", "{}; s=$?; {} >&2; exit $s")
)


class Commands:
    """The tables for running one point. `filled` are the templates that have tags.

    What differs between experiments is a text constant, under a name that is not `taken`.
    """

    def __init__(self, setup: Setup, filled: Collection[str], taken: Collection[str]) -> None:
        self._setup, self._filled, self._taken = setup, filled, taken
        self._experiments: list[dict[str, Any]] = [
            {"weight": abs(each.weight), "templates": {}, "constants": {}}  # no norm sees a sign
            for each in setup.experiments
        ]
        self.tied_to_home = next(filter(self._uses_outside_path, setup.read_files), "")
        # Names are unique to a run, as MPCOTool's are, unless they would pile up in the folder.
        run = "0" if self.tied_to_home else "{{run}}"
        self._ending = f"{run}-{self._varying('number', map(str, range(len(self._experiments))))}"
        self._commands, self._objective = self._steps()

    def tables(self) -> dict[str, Any]:
        """`model`, `targets` and `experiments`."""
        setup = self._setup
        model: dict[str, Any] = {"commands": self._commands}
        model |= {"shell": True, "in_place": True} if self.tied_to_home else {"folder": "."}
        if files := self._unseen_files():
            model["files"] = files
        if setup.timeout:
            model["timeout"] = setup.timeout
        target: dict[str, Any] = {"simulated": {"file": self._objective, "line": 1}}
        if setup.norm == "maximum":  # the one rule that would keep the sign
            target |= {"observed": 0, "metric": "mae"}
        labels = unique(_label(experiment.name) for experiment in setup.experiments)
        experiments = {
            label: {key: value for key, value in keys.items() if value != {}}
            for label, keys in zip(labels, self._experiments, strict=True)
        }
        return {"model": model, "targets": {_TARGET: target}, "experiments": experiments}

    def _steps(self) -> tuple[list[str], str]:
        """The commands in turn, and the file that holds the objective after them."""
        setup, output, result = self._setup, f"output-{self._ending}", f"result-{self._ending}"
        inputs, copies = self._inputs()
        steps = [_SHELL.copy.format(source, name) for name, source in copies.items()]
        steps.append(_call(setup.simulator, inputs, output))
        objective = output
        if setup.evaluator:
            data = self._varying("data", (self._path(each.name) for each in setup.experiments))
            steps.append(_call(setup.evaluator, [output, data], result))
            objective = result
        if self.tied_to_home or any(setup.home.glob("output-[0-9]*-[0-9]*")):
            # What an earlier run has left must not pass for this one's.
            steps.insert(0, _SHELL.remove.format(" ".join([*copies, output, result])))
        if not setup.cleaner:
            return steps, objective
        # The cleaner may delete the objective, so that is printed first, and nothing else is.
        work = " && ".join([*(f"({step}) >&2" for step in steps), _SHELL.show.format(objective)])
        return [_SHELL.regardless.format(work, _program(setup.cleaner))], "stdout"

    def _inputs(self) -> tuple[list[str], dict[str, str]]:
        """The simulator's input files, and the source of each one that is only copied."""
        names, copies = [], {}
        for k, slots in enumerate(zip(*(e.slots for e in self._setup.experiments), strict=True)):
            names.append(name := f"input-{k}-{self._ending}")
            if slots[0].is_template and any(slot.file in self._filled for slot in slots):
                for keys, slot in zip(self._experiments, slots, strict=True):
                    keys["templates"][name] = slot.file
            else:
                copies[name] = self._varying(f"input{k + 1}", (self._path(s.file) for s in slots))
        return names, copies

    def _varying(self, name: str, given: Iterable[str]) -> str:
        """A word of the command that takes these texts, one in each experiment."""
        texts = list(given)
        if len(set(texts)) == 1 and re.fullmatch(r"[\w./-]+", texts[0], re.ASCII):
            return texts[0]
        while name in self._taken:
            name += "_"
        for keys, text in zip(self._experiments, texts, strict=True):
            keys["constants"][name] = text
        return f"{{{{{name}}}}}"

    def _path(self, name: str) -> str:
        """A file as a worker's copy of the folder can reach it."""
        if self.tied_to_home or not escapes(inside(name)):
            return name
        return os.path.normpath(self._setup.home / name)

    def _unseen_files(self) -> list[str]:
        """Data that is in no copy of the folder; listed, so that an edit of it is noticed."""
        setup = self._setup
        names = dict.fromkeys(setup.read_files).keys() - self._filled
        names -= {setup.simulator, setup.evaluator, setup.cleaner}
        return [
            name
            for name in sorted(names)
            if os.path.isfile(setup.home / name)  # noqa: PTH113  (is_file raises on a long name)
            and (
                self.tied_to_home
                or (escapes(inside(name)) and not (setup.home / Path(name).name).exists())
            )
        ]

    def _uses_outside_path(self, name: str) -> bool:
        """Whether a script or an input has a path that does not resolve from a working copy."""
        try:
            with (self._setup.home / name).open("rb") as file:
                text = file.read(_SCRIPT_BYTES)
        except (OSError, ValueError):
            return False
        home = re.escape(os.fsencode(self._setup.home))
        outside = rb"""(?<![\w.])\.\.[/\\]|\bcd +["']?(\.\.|%s/?)(["'\s;&]|$)""" % home
        return b"\0" not in text and re.search(outside, text) is not None


def unique(names: Iterable[str], reserved: Collection[str] = ()) -> list[str]:
    """The names, with underscores added to any that is reserved or repeated."""
    found: list[str] = []
    for name in names:
        while name in found or name in reserved:
            name += "_"
        found.append(name)
    return found


def _label(name: str) -> str:
    """An experiment's name, as one that a folder may have."""
    return re.sub(r"[^\w.+-]|^\.", "_", Path(name).name)[:80] or "_"


def _call(program: str, arguments: list[str], makes: str) -> str:
    """MPCOTool ignores exit statuses, so a bad one counts only if nothing has been written."""
    words = " ".join([_program(program), *arguments, makes])
    return f"{words} || {_SHELL.has_content.format(makes)}"


def _program(name: str) -> str:
    path = name if Path(name).is_absolute() or name.startswith(("./", "../")) else f"./{name}"
    if sys.platform == "win32":
        return subprocess.list2cmdline([os.path.normpath(path)])
    return shlex.quote(path)
