"""Why a command's run failed, in words."""

import re
from collections.abc import Collection, Sequence
from pathlib import Path

from calibrant.errors import OutputError, listing, suggestion
from calibrant.models.command.command_line import CommandLine
from calibrant.models.command.run_folder import STREAMS
from calibrant.models.processes.supervisor import RunWatch, exit_cause, tail
from calibrant.tables.cells import FAILURE

# What GNU's and Intel's Fortran print after the cause, or beside it.
_AFTERWORD = re.compile(
    r"^(?:Backtrace for this error|Error termination\. Backtrace|Image +PC +Routine)(?s:.*)"
    r"|^Note: The following floating-point exceptions.*"
    r"|^Program received signal.*",
    re.MULTILINE,
)


class KilledError(OutputError):
    """The model was ended in the midst of its work."""


def missing_output(path: Path, provided: Collection[str], logs: Path) -> OutputError:
    """The error for a file that the model has not written. It was `provided` with some others."""
    left = sorted(each.name for each in path.parent.glob("*") if each.name not in STREAMS)
    written = [name for name in left if name not in provided]
    # Fortran's bare STOP gives status 0, so the only sign of the cause is what was printed.
    said = _last_words(logs)
    return OutputError(
        f"the output file {path.name} is missing"
        + (f', and the command ended with "{said}"' if said else "")
        + f". Its folder holds: {listing(left) or 'nothing'}.{suggestion(path.name, written)}"
    )


def failed_command(
    command: CommandLine, status: int, watch: RunWatch, place: Path, logs: Path
) -> OutputError:
    """The error for a command that ran in `place` and was cut short, or ended with `status`."""
    if watch.verdict:
        return KilledError(f"the command {watch.verdict}")
    cause = f"the command {exit_cause(status)}"
    if said := _last_words(logs):
        cause += f": {said}"
    for name in command.unseen(place)[:1]:
        cause += f'. The run\'s folder has no {name}: write "./{name}", or list it under files'
    return OutputError(cause)


def account(commands: Sequence[str], logs: Path) -> str:
    """What was started and what it last said."""
    lines = [f"Command: {each}" for each in commands]
    if said := tail(logs / "stderr"):
        lines.append(f"Its error output ends:\n{said}")
    elif said := tail(logs / "stdout", 600):
        lines.append(f"Its output ends:\n{said}")
    return "\n".join(lines)


def _last_words(logs: Path) -> str:
    """The last line of error output, or else a complaint among the last lines printed."""
    lines = _AFTERWORD.sub("", tail(logs / "stderr", 16_000)).strip().splitlines()
    if not lines:
        lines = list(filter(FAILURE.search, tail(logs / "stdout", 600).splitlines()[-3:]))
    return lines[-1].strip()[:300] if lines else ""
