"""Bring stored runs up to date with today's targets, bounds and constraints."""

import json
from collections.abc import Sequence

from calibrant.engine.store.rows import RunRow, SearchRow
from calibrant.engine.store.store import Store
from calibrant.errors import OutputError, ShortOutputError, StudyError
from calibrant.problem.problem import Problem


def rescore(
    store: Store, searches: Sequence[SearchRow], problem: Problem, region: int, scoring: int
) -> int:
    """Update the searches that were scored otherwise; return how many runs got a new score.

    If today's targets fit none of the stored outputs, that is a mistake, and nothing changes.
    """
    scored, mistake = 0, None
    with store.transaction():
        for search in searches:
            if (search.region, search.scoring) == (region, scoring):
                continue
            anew = search.scoring != scoring
            for old in store.runs([search.id], outputs=anew):
                row = old
                try:
                    row = _scored(store, old, problem) if anew else old
                    scored += anew and old.outputs is not None
                except (OutputError, StudyError) as error:
                    row = old._replace(status="failed", loss=None, scores=None, cause=str(error))
                    mistake = error if isinstance(error, StudyError | ShortOutputError) else mistake
                row = _placed(row, problem)
                if row != old:
                    store.set_score(row)
            store.set_problem(search.id, region, scoring)
        if mistake and not scored:
            raise StudyError(str(mistake))
    return scored


def _scored(store: Store, row: RunRow, problem: Problem) -> RunRow:
    outputs = store.outputs(row)
    if outputs is not None:
        score = problem.score(problem.with_derived(row.values), outputs)
        return row._replace(
            status="ok", loss=score.loss, scores=json.dumps(score.scores), cause=None
        )
    if row.status == "failed":
        return row
    cause = "the targets have changed, and its outputs were not kept"
    return row._replace(status="excluded", loss=None, scores=None, cause=cause)


def _placed(row: RunRow, problem: Problem) -> RunRow:
    """A run that today's bounds or constraints would refuse cannot be the best."""
    if row.loss is None:
        return row
    refusal = problem.violation(problem.with_derived(row.values))
    if problem.rounds and not refusal:
        asked = json.loads(row.asked)
        if not problem.free_values(problem.point(asked)).items() <= asked.items():
            refusal = "has more digits than integer or decimals allow"
    return row._replace(status="excluded" if refusal else "ok", cause=refusal or None)
