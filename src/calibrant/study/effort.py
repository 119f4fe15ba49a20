"""The `effort` that is given outside the study file, as a flag or a keyword."""

import dataclasses

from calibrant.errors import StudyError, listing, suggestion
from calibrant.methods.optimise._effort import EFFORTS
from calibrant.study.study import Study


def with_effort(study: Study, effort: str | None) -> Study:
    """The study with this effort in each stage whose method has that option."""
    if effort is None:
        return study
    if not isinstance(effort, str) or effort not in EFFORTS:
        raise StudyError(
            f'"{effort}" is not a level.{suggestion(str(effort), EFFORTS)} '
            'Give "quick", "normal" or "thorough".',
            at=("effort",),
        )
    stages = list(study.stages)
    takers = [i for i, stage in enumerate(stages) if "effort" in type(stage.method).model_fields]
    if not takers:
        names = listing([stage.method.title() for stage in stages])
        raise StudyError(
            f"this is an option of auto, and the study uses {names}. Remove it, and set "
            "max_runs; or use auto.",
            at=("effort",),
        )
    for i in takers:
        method = stages[i].method.model_copy(update={"effort": effort})
        stages[i] = dataclasses.replace(stages[i], method=method)
    return dataclasses.replace(study, stages=stages)
