"""Translate simple Windows batch files into POSIX shell scripts."""

import re
from collections.abc import Callable

from calibrant.errors import StudyError, located

# The commands that cmd.exe has built in. Their /switches are dropped.
BUILT_IN = {
    "del": "rm -f",
    "erase": "rm -f",
    "copy": "cp -p",
    "move": "mv",
    "ren": "mv",
    "rename": "mv",
    "type": "cat",
    "md": "mkdir -p",
    "mkdir": "mkdir -p",
    "rd": "rmdir",
    "rmdir": "rmdir",
    "deltree": "rm -rf",
    "cd": "cd",
    "chdir": "cd",
}
_NO_OP = re.compile(
    r"(rem|pause|cls|title|color|chcp|setlocal|endlocal)(\s.*)?|echo\s+o(n|ff)|[:#].*|", re.I
)
_IF = re.compile(r'if\s+(not\s+)?(?:exist\s+("[^"]*"|\S+)|errorlevel\s+(\d+))\s+([^(\s].*)', re.I)
_ECHO = re.compile(r"echo(?:[.\s]([^<>|&]*))?([<>|&].*)?", re.I)
_SET = re.compile(r'set\s+"?(\w+)=(.*?)"?', re.I)
_EXIT = re.compile(r"exit(?:\s+/b)?(\s+\S+)?|goto\s+:eof", re.I)
_UNSUPPORTED = re.compile(
    r"(goto|for(?=\s+[%/])|if(?!\s+(\[|test\b|!))|set(?=\s+/)|xcopy|robocopy)\b", re.I
)
_VARIABLE = re.compile(r"%~dp0\\?|%~?(\d)|%(\*)|%(\w+)%|%%")


def as_shell_script(text: str, command: Callable[[str], str], path: Callable[[str], str]) -> str:
    """Translate a batch file, given how to translate an ordinary `command` and a `path`."""
    lines = ["#!/bin/sh", 'here=$(cd "$(dirname "$0")" && pwd)']
    for number, line in enumerate(text.splitlines(), 1):
        with located(f"line {number}"):
            lines.append(_statement(_VARIABLE.sub(_variable, line), command, path))
    return "".join(f"{line}\n" for line in lines if line)


def _statement(line: str, command: Callable[[str], str], path: Callable[[str], str]) -> str:
    line = line.strip(" \t@\x1a")
    if _NO_OP.fullmatch(line):
        return ""
    if match := _IF.fullmatch(line):
        test = f"-e {path(match[2])}" if match[2] else f"$? -ge {match[3]}"
        then = _statement(match[4], command, path) or ":"
        return f"if [ {'! ' if match[1] else ''}{test} ]; then {then}; fi"
    if match := _ECHO.fullmatch(line):
        return command(f"printf '%s\\n' {_quoted(match[1] or '')} {match[2] or ''}")
    if match := _SET.fullmatch(line):
        value = match[2].replace("\\", "/")
        name = match[1].upper()
        return f"export {name}={_quoted(value.replace(';', ':') if name == 'PATH' else value)}"
    if match := _EXIT.fullmatch(line):
        return f"exit{match[1] or ''}"
    if match := _UNSUPPORTED.match(line):
        raise StudyError(
            f'this use of "{match[1]}" needs Windows. Write the file as a shell script, with '
            "#!/bin/sh as its first line."
        )
    if re.match(r"(?i)(rd|rmdir)\s(.*\s)?/s\b", line):
        line = f"deltree {line.split(maxsplit=1)[1]}"
    return command(re.sub(r"(?i)^cd(?=[.\\])", "cd ", line))


def _variable(match: re.Match[str]) -> str:
    if match[0] == "%%":
        return "%"
    if match[0].startswith("%~dp0"):
        return "${here}/"
    name = (match[1] or match[2] or match[3]).upper()
    return {"CD": "${PWD}", "ERRORLEVEL": "$?"}.get(name, f"${{{name}}}")


def _quoted(text: str) -> str:
    return '"' + re.sub(r'["`\\]|\$(?![{?])', r"\\\g<0>", text) + '"'
