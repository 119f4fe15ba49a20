"""Why a command's run failed, in words."""

from collections.abc import Sequence
from pathlib import Path

from calibrant.models.command_line import CommandLine
from calibrant.models.processes import Watch, exit_cause, tail
from calibrant.models.run_folder import STREAMS
from calibrant.problem.errors import OutputError, listing, suggestion


class KilledError(OutputError):
    """The model was ended in the midst of its work."""


def missing_output(path: Path) -> OutputError:
    """The error for a file that the model has not written."""
    left = sorted(each.name for each in path.parent.glob("*") if each.name not in STREAMS)
    return OutputError(
        f"the output file {path.name} is missing. Its folder holds: "
        f"{listing(left) or 'nothing'}.{suggestion(path.name, left)}"
    )


def failed_command(
    command: CommandLine, status: int, watch: Watch, place: Path, logs: Path
) -> OutputError:
    """The error for a command that ran in `place` and was cut short, or ended with `status`."""
    if watch.verdict:
        return KilledError(f"the command {watch.verdict}")
    cause = f"the command {exit_cause(status)}"
    last_words = tail(logs / "stderr").splitlines()
    if last_words:
        cause += f": {last_words[-1].strip()[:300]}"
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
