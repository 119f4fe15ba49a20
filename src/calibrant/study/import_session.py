"""Import a table of runs into a study's store, without running the study."""

from pathlib import Path

from calibrant.engine.artifacts import RunArtifacts
from calibrant.engine.executors.local import local
from calibrant.engine.executors.rerunning import RerunningExecutor
from calibrant.engine.store.store import opened
from calibrant.study.imported_runs import RunTable, import_runs
from calibrant.study.progress import ProgressDisplay
from calibrant.study.study import Study
from calibrant.study.study_choice import ResumeOptions, StudyChoice


def import_table(study: Study, path: Path, table: RunTable, progress: ProgressDisplay) -> str:
    """Add the runs to the study that the store at `path` would resume, and say what was done."""
    path.parent.mkdir(parents=True, exist_ok=True)
    with opened(path) as store:
        previous = next((row.id for row in reversed(store.studies())), 0)
        choice = StudyChoice(study, store, ResumeOptions(), lambda note: progress.say(str(note)))
        artifacts = RunArtifacts(path.parent)
        with artifacts.opened(previous, None), local(study.model, 1, artifacts.scratch) as executor:
            choice.choose(RerunningExecutor(executor))
            artifacts.switch(choice.row.id, previous or None)
        return import_runs(store, choice.row.id, study.problem, table)
