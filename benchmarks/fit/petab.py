"""Runs to within 4 of the nominal deviance on four published PEtab problems, from bounds alone.

Noise parameters are estimated. The peers need a sum of squares, so they get the concentrated
likelihood as one, and do not search the noise parameters at all. All search in logarithms.
"""

import contextlib
import dataclasses
import functools
import math
import time
import warnings

import numpy as np

from benchmarks.fit.case import Case
from benchmarks.fit.problems import SHARED
from benchmarks.fit.solvers import PEERS, Counter, Done
from benchmarks.fit.table import arguments, header, kept, row
from calibrant.formats.stages import as_stages
from calibrant.formats.study_file import read_study
from calibrant.models.model import Task
from calibrant.study.progress import for_library
from calibrant.study.runner import run_study

PROBLEMS = {
    "Boehm": "Boehm_JProteomeRes2014",
    "Rahman": "Rahman_MBS2016",
    "Bruno": "Bruno_JExpBot2016",
    "Sneyd": "Sneyd_PNAS2002",
}
CAP, MARGIN = 1500, 4.0


@functools.cache
def study_of(name):
    return read_study(SHARED / "data/petab/problems" / PROBLEMS[name] / f"{PROBLEMS[name]}.yaml")


def score(study, values):
    [outcome] = study.model.run([Task(1, 1, study.problem.inputs(values))])
    if outcome.error:
        raise outcome.error
    return study.problem.score(values, outcome.outputs)


def as_least_squares(study):
    """In these problems, either each target has a sigma of its own to estimate, or none has."""
    problem = study.problem
    nominal = problem.values(problem.start)
    names = [name for name in problem.slices if name not in study.unused_by_model]
    sizes = np.array([term.observed.size for term in problem.terms])
    total = sizes.sum()

    def residuals(logs):
        try:
            found = score(study, nominal | dict(zip(names, 10**logs, strict=True))).residuals[
                :total
            ]
        except Exception:
            return np.full(total, np.nan)
        if not study.unused_by_model:
            return found
        variances = np.array([np.mean(r**2) for r in np.split(found, np.cumsum(sizes)[:-1])])
        pooled = np.exp(sizes @ np.log(variances) / total)  # deviance = total * log(pooled) + c
        return found * np.repeat(np.sqrt(pooled / variances), sizes)

    at_nominal = score(study, nominal)
    if study.unused_by_model:
        target = total * math.exp((at_nominal.loss + MARGIN) / total - 1) / (2 * math.pi)
    else:
        target = at_nominal.residuals @ at_nominal.residuals + MARGIN
    bounds = [tuple(np.log10(problem.parameters[name].bounds)) for name in names]
    return Case("", bounds, residuals, np.zeros(total), target, metric="sse", tolerance=0)


def runs_of_peer(solver, name, seed):
    counter, rng = Counter(as_least_squares(study_of(name)), CAP), np.random.default_rng(seed)
    with contextlib.suppress(Done), warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.simplefilter("ignore")
        while True:
            PEERS[solver](counter, rng)
    return counter.calls if counter.solved else math.inf


def runs_of_auto(name, seed, costs):
    """Adds to `costs` the runs, and the CPU time: of all, and of the model."""
    study = study_of(name)
    problem, model = study.problem, study.model
    target = score(study, problem.values(problem.start)).loss + MARGIN
    unstarted = {n: dataclasses.replace(p, start=None) for n, p in problem.parameters.items()}
    method = {"name": "auto", "threshold": target, "max_runs": CAP, "seed": seed}
    study = dataclasses.replace(
        study,
        problem=dataclasses.replace(problem, parameters=unstarted),
        stages=as_stages(method, study.file.parent),
    )

    def timed(tasks):
        started = time.process_time()
        outcomes = type(model).run(model, tasks)
        costs[2] += time.process_time() - started
        return outcomes

    model.run, started = timed, time.process_time()
    result = run_study(study, None, files=False, progress=for_library())
    del model.run
    runs = result.to_dict()["runs"]
    costs[:2] += runs, time.process_time() - started
    return runs if result.loss <= target else math.inf


def cell(runs):
    return f"{np.median(np.minimum(runs, CAP)):.0f} ({np.isfinite(runs).sum()}/{len(runs)})"


if __name__ == "__main__":
    options = arguments(__doc__, ["least_squares", "DFO-LS"])
    peers, seeds = [each for each in options.solvers if each in PEERS], range(options.seeds)
    header("median runs (solved)", "auto", *peers, "auto's ms a run", "the model's")
    for name in options.only or PROBLEMS:
        costs = np.zeros(3)
        counts = [[runs_of_auto(name, seed, costs) for seed in seeds]]
        counts += [[kept(options, runs_of_peer, p, name, seed) for seed in seeds] for p in peers]
        own, model = 1000 * (costs[1] - costs[2]) / costs[0], 1000 * costs[2] / costs[0]
        row(name, *map(cell, counts), f"{own:.1f}", f"{model:.1f}")
