"""Leave `best/` holding the best run."""

import json

from calibrant.engine.keepsakes import Keepsakes
from calibrant.models.model import Task
from calibrant.report.account import Account
from calibrant.report.tables import pairs_table, write_table
from calibrant.study.study import Study


def settle_best(study: Study, account: Account, keepsakes: Keepsakes) -> list[str]:
    """Add the best values and pairs to the best run's files, and say if those had to be remade."""
    if keepsakes.scratch is None or account.best_run is None:
        return []
    notes = []
    if keepsakes.best_number() != account.best_run:
        # A function has no files; or rescoring has put a run first whose folder is long gone.
        folder = keepsakes.scratch / "remade"
        folder.mkdir()
        task = Task(account.best_run, account.best_seed, account.problem.inputs(account.best))
        study.model.write_inputs(task, folder)
        keepsakes.keep_best(account.best_run, folder)
        if study.model.commands(task):
            notes.append(
                f"best/ holds the input files of run {account.best_run}, but not its output files, "
                "which were deleted while another run was the best. Run the model there for those."
            )
    best = keepsakes.scratch.parent / "best"
    text = json.dumps(account.best, indent=2, ensure_ascii=False)
    (best / "calibrant-best.json").write_text(text + "\n", encoding="utf-8")
    write_table(pairs_table(account.fits), best / "calibrant-pairs.csv")
    return notes
