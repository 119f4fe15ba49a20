"""Measure every solver on every case, and print the table."""

import argparse
import json
from pathlib import Path

import numpy as np

from benchmarks.fit.solvers import CAP, runs_to_solve


def parser_for(description, solvers=()):
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--seeds", type=int, default=11)
    parser.add_argument("--only", nargs="+", help="the names of the problems to run")
    if solvers:
        parser.add_argument("--solvers", nargs="+", default=solvers)
        parser.add_argument("--keep", type=Path, help="a file that keeps the peers' counts")
    return parser


def arguments(description, solvers=()):
    return parser_for(description, solvers).parse_args()


def chosen(cases, options):
    return [case for case in cases if not options.only or case.name in options.only]


def geometric_mean(values):
    return float(np.exp(np.log(values).mean()))


def row(*cells):
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)


def header(*cells):
    row(*cells)
    row(*["---"] * len(cells))


def kept(options, measure, solver, *given):
    """`measure(solver, *given)`; for a peer, from the file of `--keep` if it is there."""
    if not options.keep or solver.startswith("auto"):
        return measure(solver, *given)
    key = "; ".join(map(str, [measure.__name__, solver, *(getattr(x, "name", x) for x in given)]))
    options.keep.touch()
    found = dict(map(json.loads, options.keep.read_text().splitlines()))
    if key not in found:
        found[key] = measure(solver, *given)
        with options.keep.open("a") as file:
            print(json.dumps([key, found[key]]), file=file)
    return found[key]


def counts(solver, case, options, cap):
    """The runs needed with each seed."""
    seeds = range(options.seeds)
    return np.array([kept(options, runs_to_solve, solver, case, seed, cap) for seed in seeds])


def compare(cases, options, cap=CAP):
    """Median runs to the target, with the seeds solved where not all were. A miss is the cap."""
    if not chosen(cases, options):
        return
    header("median runs", *options.solvers)
    table = []
    for case in chosen(cases, options):
        table.append([counts(solver, case, options, cap) for solver in options.solvers])
        row(case.name, *(_cell(runs, cap) for runs in table[-1]))
    by_solver = np.array(table).swapaxes(0, 1)
    means = [geometric_mean(np.median(np.minimum(runs, cap), axis=1)) for runs in by_solver]
    row("geometric mean", *(f"{mean:.0f}" for mean in means))
    row("ratio", *(f"{mean / means[0]:.1f}" for mean in means))
    row("solved", *(f"{np.isfinite(runs).sum()}/{runs.size}" for runs in by_solver))
    print()


def _cell(runs, cap):
    solved = np.isfinite(runs).sum()
    share = "" if solved == runs.size else f" ({solved}/{runs.size})"
    return f"{np.median(np.minimum(runs, cap)):.0f}{share}"
