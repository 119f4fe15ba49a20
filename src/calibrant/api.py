"""`calibrate`, `run` and `load`."""

import dataclasses
import glob
import inspect
from collections.abc import Callable, Mapping, Sequence
from os import PathLike
from pathlib import Path
from typing import Any, TypeAlias

from calibrant.diagnostic import Diagnostic
from calibrant.engine.executors.factory import serve_on_worker_ranks
from calibrant.engine.executors.settings import ExecutorSettings
from calibrant.errors import StudyError, listing, suggestion
from calibrant.formats.builder import build_study
from calibrant.formats.run_table import read_run_table
from calibrant.formats.stages import as_stages
from calibrant.formats.study_file import find_study_file, read_study, results_folder
from calibrant.formats.targets import with_keys_added
from calibrant.methods.method import Limits, Method
from calibrant.models.fingerprint.bytecode import unseeded_draw
from calibrant.models.fingerprint.functions import functions_behind
from calibrant.models.function.returned import is_structured, named_outputs
from calibrant.study.effort import with_effort
from calibrant.study.prediction import PREDICTIONS, Predictor
from calibrant.study.progress import ProgressDisplay, for_library
from calibrant.study.result import Result, load_result
from calibrant.study.runner import run_study
from calibrant.study.study import Study
from calibrant.study.tracebacks import hide_internal_frames
from calibrant.validation import validated

StrPath: TypeAlias = str | PathLike[str]
AnyMethod: TypeAlias = str | Mapping[str, Any] | Method

STORE = "runs.db"
_STUDY_SUFFIXES = (".toml", ".pst", ".xml", ".json")
_OUTPUT_LIKE = ("__len__", "__float__", "__array__")
_TABLES = ("targets", "experiments", "penalties", "loss")
_FOREIGN_KEYWORDS = {"n_jobs": "workers", "n_trials": "max_runs", "random_state": "seed"}


@hide_internal_frames
def calibrate(
    model: Callable[..., Any],
    parameters: Mapping[str, Any],
    observed: Any = None,
    *,
    metric: Any = None,
    sigma: Any = None,
    likelihood: Any = None,
    constraints: str | Sequence[str] | Mapping[str, str] = (),
    method: AnyMethod | Sequence[AnyMethod] = "auto",
    effort: str | None = None,
    max_runs: int | None = None,
    max_time: float | str | None = None,
    threshold: float | None = None,
    seed: int | None = None,
    workers: int | None = None,
    executor: Any = "local",
    store: StrPath | None = None,
    fresh: bool = False,
    verify: bool | None = None,
    keep_runs: bool = False,
    retry_failed: bool = False,
    runs: Any = None,
    vectorized: bool = False,
    stochastic: bool | None = None,
    isolate: bool = False,
    timeout: float | None = None,
    retries: int = 0,
    version: str | int | None = None,
    **tables: Mapping[str, Any],
) -> Result:
    """Fit a Python function to observations.

    Args:
        model: Takes the parameters as keywords, and `seed` or `rng` if it is stochastic. Returns
            a number, an array, or a mapping from the targets' names to those.
        parameters: By name: a (min, max) pair, a `Parameter`, a frozen `scipy.stats`
            distribution, or a constant.
        observed: An array or a pandas Series, or a mapping of them by target. Without it, what
            the model returns is minimised.
        metric: A name, or a function of (simulated, observed); or a mapping of them by target.
            Default: "rmse", or with a `likelihood` its deviance.
        sigma: What to divide the residuals by, or the name of a parameter that is to be the
            errors' standard deviation; or a mapping of those by target.
        likelihood: A name, a mapping such as {"name": "student-t", "df": 3}, or a function of
            (simulated, observed) and any parameters; or a mapping of those by target.
        constraints: Conditions such as "a < b". A point that breaks one is not run.
        method: A name, a mapping such as {"name": "sweep", "points": 9}, a `Method`, or a list
            of those, which makes stages.
        effort: For "auto", how long to look for a better minimum: "quick", "normal" (the
            default) or "thorough". With a `store`, raising it continues a finished study.
        max_runs: The budget, over all stages.
        max_time: Start no run after so many seconds, or a duration such as "2h", in each stage.
        threshold: End each stage once a run's loss is at most this.
        seed: Makes the study repeatable. `Result.seed` gives the one that was drawn.
        workers: How many runs to do at once. Default: one, or all that an `executor` has.
        executor: A name, a mapping of the keys of `[executor]`, a Dask client, or any
            `concurrent.futures` executor. With "mpi", only rank 0 returns from this call.
        store: A file in which to keep every run. Repeating the call then resumes.
        fresh: Start anew, beside the runs in the store.
        verify: Whether to repeat one stored run on resuming, to check that the model has not
            changed. Default: yes, unless the study is finished and a run takes over a minute.
        keep_runs: After an edit that changes no output, go on once a few stored runs repeat.
        retry_failed: Do the store's failed runs again, at no cost to the budget.
        runs: Runs made elsewhere, to start from: a file's name, a DataFrame or a list of dicts.
            A row has each free parameter's value, and the outputs or a `loss`.
        vectorized: The function takes an array for each parameter, and returns a row a point.
        stochastic: Whether its outputs are random. Default: whether it takes `seed` or `rng`.
        isolate: Call it in a process of its own, so that a crash is only a failed run.
        timeout: Seconds after which a run is ended, and fails.
        retries: How often to repeat a failing run, with the same seed.
        version: Change it to start a new study, after an edit that Calibrant cannot see.
        **tables: `targets`, `experiments`, `penalties` and `loss`, as in a study file. So
            `targets={"flow": {"calibrate": ["2013", "2015"]}}` adds to what `observed` gives.

    Returns:
        The `Result`: the best values, their uncertainty, every run, and the verdict.

    Raises:
        StudyError: The arguments hold a mistake.
        NoFitError: No run succeeded.
        OutageError: The model stopped working, also where it had worked.
        Interrupted: On Ctrl-C. It is a `KeyboardInterrupt`, and has the `result` so far.

    Example:
        >>> from calibrant import calibrate
        >>> result = calibrate(lambda a: [a, 2 * a], {"a": (0, 5)}, observed=[1.5, 3.0], seed=1)
        >>> round(result.best["a"], 4)
        1.5
    """
    serve_on_worker_ranks(executor.get("name") if isinstance(executor, Mapping) else executor)
    _check_arguments(model, parameters, store, tables)
    if isinstance(constraints, str):
        constraints = [constraints]
    study = build_study(
        {
            **tables,
            "model": {
                "function": "given",
                "vectorized": vectorized,
                "stochastic": stochastic,
                "isolate": isolate,
                "timeout": timeout,
                "retries": retries,
                "version": version,
            },
            "parameters": parameters,
            "constraints": constraints
            if isinstance(constraints, Mapping)
            else {c: c for c in constraints},
            "targets": _targets(observed, metric, sigma, likelihood, tables.get("targets", {})),
            "method": method,
        },
        Path.cwd(),
        function=model,
    )
    if stochastic is None and not study.problem.stochastic:
        study = study.with_diagnostics(_undeclared_randomness(model))
    limits = _limits(max_runs=max_runs, max_time=max_time, threshold=threshold, seed=seed)
    study, pool = _with_executor(
        study, executor, 1 if workers is None and executor == "local" else workers, None
    )
    return run_study(
        with_effort(study, effort).with_limits(limits),
        None if store is None else _store_in(Path(store)),
        files=False,
        pool=pool,
        progress=for_library(),
        max_runs=limits.get("max_runs"),
        fresh=fresh,
        verify=verify,
        keep_runs=keep_runs,
        retry_failed=retry_failed,
        table=None if runs is None else read_run_table(runs, study.problem),
    )


@hide_internal_frames
def run(
    study: StrPath,
    *,
    workers: int | None = None,
    method: AnyMethod | Sequence[AnyMethod] | None = None,
    effort: str | None = None,
    max_runs: int | None = None,
    seed: int | None = None,
    out: StrPath | None = None,
    fresh: bool = False,
    verify: bool | None = None,
    keep_runs: bool = False,
    retry_failed: bool = False,
    runs: Any = None,
    executor: Any = None,
    scheduler: str | None = None,
) -> Result:
    """Run or resume a study file, as `calibrant run` does. Keywords override the file.

    Args:
        study: A study file, its folder, or a PEST or MPCOTool input.
        workers: How many runs to do at once.
        method: As for `calibrate`.
        effort: As for `calibrate`.
        max_runs: The budget, over all stages.
        seed: Makes the study repeatable.
        out: The results folder. Default: `NAME.calibrant`, beside the file.
        fresh: Start anew, beside the runs in the store.
        verify: As for `calibrate`.
        keep_runs: As for `calibrate`.
        retry_failed: As for `calibrate`.
        runs: As for `calibrate`.
        executor: As for `calibrate`.
        scheduler: The address of a running Dask scheduler.

    Returns:
        The `Result`. The store, the report and the best run's files are in the results folder.

    Raises:
        StudyError: The file or the arguments hold a mistake.
        StoreError: The store is in use, damaged or cannot be written.
        NoFitError: No run succeeded.
        OutageError: The model stopped working, also where it had worked.
        Interrupted: On Ctrl-C, with the `result` so far.

    Example:
        result = run("study.toml", workers=4, max_runs=500)
    """
    return run_file(
        Path(study),
        for_library(),
        workers,
        method,
        max_runs,
        seed,
        out,
        fresh,
        executor,
        scheduler,
        verify=verify,
        keep_runs=keep_runs,
        effort=effort,
        retry_failed=retry_failed,
        runs=runs,
    )


@hide_internal_frames
def load(path: StrPath, *, study: int | None = None) -> Result:
    """Read a stored result, also while its study runs.

    Args:
        path: The store, its results folder or its study file.
        study: The number of an earlier study, from before the model was changed or `--fresh`
            given. Default: the one run last.

    Returns:
        The `Result` of the runs stored so far.

    Raises:
        StoreError: There is no such store or study, or it cannot be read.

    Example:
        best = load("study.toml").best
    """
    store = find_store(Path(path))
    named = Path(path, "study.toml") if Path(path).is_dir() else Path(path)
    beside = (named, *store.parent.parent.glob(f"{glob.escape(store.parent.stem)}.*"))
    files = (f for f in beside if f.is_file() and f.suffix.lower() in _STUDY_SUFFIXES)
    file = next(files, None) if store.parent.suffix == ".calibrant" else None
    return load_result(store, study, predictor_for(file, store.parent, for_library(), None))


def predictor_for(
    file: Path | None, folder: Path, progress: ProgressDisplay, workers: int | None
) -> Predictor:
    """What predicts from the results in `folder`, with the model of any study file."""

    def study() -> Study | None:
        if file is None:
            return None
        return _with_executor(read_study(file.absolute(), folder), None, workers, None)[0]

    return Predictor(study, folder / PREDICTIONS, progress, store=folder / STORE)


def run_file(
    path: Path,
    progress: ProgressDisplay,
    workers: int | None,
    method: Any,
    max_runs: int | None,
    seed: int | None,
    out: StrPath | None,
    fresh: bool,
    executor: Any,
    scheduler: str | None,
    *,
    verify: bool | None = None,
    keep_runs: bool = False,
    effort: str | None = None,
    retry_failed: bool = False,
    runs: Any = None,
) -> Result:
    """`run`, with a choice of how progress is shown."""
    # Before reading any file, which a worker rank may not see.
    serve_on_worker_ranks(executor or (scheduler and "dask"))
    file = find_study_file(path)
    folder = results_folder(file, None if out is None else Path(out))
    study, pool = _with_executor(read_study(file, folder), executor, workers, scheduler)
    if method is not None:
        study = study.with_stages(as_stages(method, file.parent))
    limits = _limits(max_runs=max_runs, seed=seed)
    return run_study(
        with_effort(study, effort).with_limits(limits),
        folder / STORE,
        files=True,
        pool=pool,
        progress=progress,
        max_runs=limits.get("max_runs"),
        fresh=fresh,
        verify=verify,
        keep_runs=keep_runs,
        retry_failed=retry_failed,
        table=None if runs is None else read_run_table(runs, study.problem),
    )


def find_store(path: Path) -> Path:
    """The store that a path stands for."""
    if path.is_dir() and not (path / STORE).exists() and (path / "study.toml").is_file():
        path = path / "study.toml"
    is_study = path.suffix.lower() in _STUDY_SUFFIXES
    if is_study or (path.is_file() and path.suffix != ".db" and results_folder(path).is_dir()):
        return results_folder(path) / STORE
    return _store_in(path)


def _store_in(path: Path) -> Path:
    return (path / STORE if path.is_dir() or path.suffix == ".calibrant" else path).absolute()


def _check_arguments(model: Any, parameters: Any, store: Any, tables: Mapping[str, Any]) -> None:
    if isinstance(model, str | PathLike):
        raise StudyError(
            "give a function here. For a command, write a study file and use run().", at=("model",)
        )
    if not callable(model):
        raise StudyError(
            "give a function here, not what it returns: its name, without brackets.", at=("model",)
        )
    if isinstance(model, type) and not any(hasattr(model, n) for n in _OUTPUT_LIKE):
        raise StudyError(
            f"{model.__name__} is a class. Give a function that makes one from the "
            "parameters, runs it and returns its outputs.",
            at=("model",),
        )
    if not isinstance(parameters, Mapping | str):
        raise StudyError(
            'give a dict by the names that the function takes, such as {"k": (0, 1)}.',
            at=("parameters",),
        )
    if not isinstance(store, str | PathLike | None):
        raise StudyError('give the name of a file, such as "runs.db".', at=("store",))
    known = [n for n in (*inspect.signature(calibrate).parameters, *_TABLES) if n != "tables"]
    for name in sorted(tables.keys() - _TABLES):
        hint = suggestion(_FOREIGN_KEYWORDS.get(name, name), known) or (
            f' An option of the method goes in method={{"name": ..., "{name}": ...}}, and a value '
            f"for the function among the parameters. The arguments are: {listing(known)}."
        )
        raise TypeError(f'calibrate() has no argument "{name}".{hint}')


def _undeclared_randomness(model: Callable[..., Any]) -> list[Diagnostic]:
    """Warn of a stochastic model taken as deterministic, whose best loss has selection bias."""
    if not (draw := unseeded_draw(functions_behind(model))):
        return []
    message = (
        f"The function seems to draw random numbers ({draw}), but it takes no rng or seed, so it "
        "is treated as deterministic and its lowest sampled loss as the best."
    )
    advice = (
        "Give it an argument rng, and draw from that. If its outputs never vary, give "
        "stochastic=False."
    )
    return [Diagnostic("convergence", "doubtful", message, advice=advice)]


def _targets(
    observed: Any, metric: Any, sigma: Any, likelihood: Any, more: Mapping[str, Any]
) -> dict[str, Any]:
    if observed is None:
        observed = {}
    elif is_structured(observed):
        observed = named_outputs(observed)
    elif not (isinstance(observed, Mapping) or hasattr(observed, "columns")):
        own_name = getattr(observed, "name", None)
        name = next(iter(more), own_name if isinstance(own_name, str) else "value")
        observed = {name: observed}
    targets: dict[str, dict[str, Any]] = {
        str(name): {"observed": observed[name]} for name in observed
    }
    for name, keys in more.items():
        targets[name] = with_keys_added(targets.get(name, {}), keys)
    if isinstance(likelihood, Mapping) and "name" in likelihood.keys() - targets.keys():
        likelihood = dict.fromkeys(targets, likelihood)
    for key, given in (("metric", metric), ("sigma", sigma), ("likelihood", likelihood)):
        by_target = given if isinstance(given, Mapping) else dict.fromkeys(targets, given)
        for name, value in by_target.items():
            if name not in targets:
                raise StudyError(f'{key}: "{name}" is not a target. There are: {listing(targets)}.')
            if value is not None:
                targets[name].setdefault(key, value)
    return targets


def _limits(**given: Any) -> dict[str, Any]:
    keys = {key: value for key, value in given.items() if value is not None}
    return validated(Limits, keys, "").model_dump(exclude_unset=True)


def _with_executor(
    study: Study, given: Any, workers: int | None, scheduler: str | None
) -> tuple[Study, Any]:
    """The study under these flags, and the user's own pool or client, if `given` is one."""
    pool = None if given is None or isinstance(given, str | Mapping) else given
    keys = {} if pool else given if isinstance(given, Mapping) else None
    if keys is None:
        keys = study.executor.kept_for(given or (scheduler and "dask"))
    flags = {"workers": workers, "scheduler": scheduler}
    keys = {**keys, **{key: value for key, value in flags.items() if value is not None}}
    return dataclasses.replace(study, executor=validated(ExecutorSettings, keys, "executor")), pool
