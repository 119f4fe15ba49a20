"""Dask workers in the jobs of Slurm, PBS or SGE."""

import inspect
from collections.abc import Callable
from typing import Any

import dask_jobqueue
from distributed.core import Status

from calibrant.engine.executors.settings import ExecutorSettings
from calibrant.errors import ExecutorError, StudyError, suggestion

_CLUSTERS = {"slurm": "SLURMCluster", "pbs": "PBSCluster", "sge": "SGECluster"}


class BatchJobs:
    """Keeps jobs in the queue for as long as `cluster` is open."""

    def __init__(self, settings: ExecutorSettings, say: Callable[[str], None]) -> None:
        self._settings, self._say = settings, say
        self._had_workers = False
        self._errors = errors = list[Exception]()
        kind = getattr(dask_jobqueue, _CLUSTERS[settings.name or ""])

        class Job(kind.job_cls):  # type: ignore[misc,name-defined]
            async def start(self) -> None:
                try:
                    await super().start()
                except (OSError, RuntimeError, ValueError) as error:  # Dask would only log it
                    errors.append(error)
                    self.status = Status.failed

        try:
            self.cluster = kind(job_cls=Job, **_options(settings, kind))
        except (OSError, RuntimeError, TypeError, ValueError) as error:
            raise StudyError(str(error), at=("executor",)) from None
        self._submit()

    def maintain(self, workers: int) -> None:
        """Raise if the jobs were refused, and submit them again once all have ended."""
        if self._errors and not workers:
            raise ExecutorError(
                f"{self._settings.name} did not take the jobs: {str(self._errors[0]).strip()}\n"
                "Run on a machine that can submit jobs, and check the keys under [executor]."
            )
        if self._had_workers and not workers:
            self.cluster.scale(jobs=0)
            self._submit()
        self._had_workers = workers > 0

    def _submit(self) -> None:
        self._say(f"Submitting {self._settings.jobs} job(s) to {self._settings.name}.")
        self.cluster.scale(jobs=self._settings.jobs)


def _options(settings: ExecutorSettings, kind: Any) -> dict[str, Any]:
    makers = kind, kind.job_cls, dask_jobqueue.core.Job
    known = {key for maker in makers for key in inspect.signature(maker).parameters}
    for key in settings.options.keys() - known:
        raise StudyError(f'dask-jobqueue has no "{key}".{suggestion(key, known)}', at=("options",))
    named = settings.model_dump(
        include={"cores", "memory", "walltime", "queue", "account"}, exclude_none=True
    )
    if "account" in named and "account" not in known:
        named["project"] = named.pop("account")
    options: dict[str, Any] = {
        "processes": settings.cores,
        "job_name": "calibrant",
        **named,
        **settings.options,
    }
    scheduler = {"dashboard": False, "dashboard_address": "127.0.0.1:0"}
    return options | {"scheduler_options": scheduler | options.get("scheduler_options", {})}
