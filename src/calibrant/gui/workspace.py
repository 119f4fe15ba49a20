"""What all the app's pages share: its folder, and what goes on for each study in it."""

import asyncio
from collections.abc import Callable, Mapping
from pathlib import Path

from calibrant.api import STORE
from calibrant.errors import StudyError
from calibrant.formats.study_file import convert, results_folder
from calibrant.gui.folder import unused_path, within
from calibrant.gui.monitor import StoreMonitor, StudyStatus
from calibrant.gui.process import StudyProcess
from calibrant.gui.result_cache import ResultCache
from calibrant.gui.trial_process import Trial


class StudySession:
    """A study's process, its store and its latest trial run. They outlast any one page."""

    def __init__(self, file: Path) -> None:
        self._file = file
        self.store = results_folder(file) / STORE
        self.process, self.monitor = StudyProcess(file), StoreMonitor(self.store)
        self.result_cache = ResultCache(self.store)
        self.trial: Trial | None = None
        self.trial_task: asyncio.Task[Trial] | None = None

    def is_outdated(self) -> bool:
        """Whether the study's file was saved after its store was."""
        try:
            return self._file.stat().st_mtime > self.store.stat().st_mtime
        except OSError:
            return False

    def poll(self) -> tuple[StudyStatus | None, bool]:
        """The study's state, and whether it is running."""
        status = self.monitor.poll()
        unfinished = status is not None and not status.search.stopped
        running = self.process.is_running(unfinished=unfinished)
        return self.monitor.poll() if unfinished and not running else status, running


class Workspace:
    """The folder in which the app was started. `first` is the file to open at once, if any."""

    def __init__(
        self,
        path: Path,
        examples: Mapping[str, str],
        write_example: Callable[[str, Path], object],
    ) -> None:
        path = path.resolve()
        self.folder = path if path.is_dir() else path.parent
        self.first = "" if path.is_dir() else path.name
        if not self.first and (path / "study.toml").is_file():
            self.first = "study.toml"
        self.examples, self._write_example = examples, write_example
        self._sessions: dict[Path, StudySession] = {}

    def file(self, name: str) -> Path:
        """The path of a study in the folder. A study file need not exist yet."""
        path = within(self.folder, name)
        if not (path.is_file() or (path.suffix == ".toml" and path.parent.is_dir())):
            raise StudyError(f"there is no file {name} in {self.folder}.")
        return path

    def name_of(self, file: Path) -> str:
        """The inverse of `file`."""
        return file.relative_to(self.folder).as_posix()

    def session(self, file: Path) -> StudySession:
        """What goes on for a study."""
        return self._sessions.setdefault(file, StudySession(file))

    def new_study(self) -> str:
        """A name for a new study file."""
        return self.name_of(unused_path(self.folder / "study.toml"))

    def copy_example(self, name: str) -> str:
        """Copy an example into a new folder, and give the name of its study file."""
        folder = unused_path(self.folder / name)
        self._write_example(name, folder)
        return self.name_of(folder / "study.toml")

    def converted(self, file: Path) -> str:
        """Write another tool's input as a new study file beside it, and give that one's name."""
        to = unused_path(file.with_suffix(".toml"))
        to.write_text(convert(file), encoding="utf-8")
        return self.name_of(to)
