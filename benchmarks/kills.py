"""A soak of SIGKILLs at random moments: `python -m benchmarks.kills [KILLS]`.

Every method in turn fits a command that fails in a part of its range, on one or two workers. Each
study is killed again and again until it ends, and must then equal one that was never killed.
A kill may cost the runs in flight, and the verification run of the next sitting.
"""

import itertools
import multiprocessing
import random
import sys
import tempfile
import time
from pathlib import Path

import calibrant as cb
from calibrant.methods import find_method, method_names

SIMULATOR = """#!/bin/sh
echo >> "$(dirname "$0")/calls"
awk '{ if ($1 > 4.5) exit 1
       for (t = 0; t < 6; t++) printf "%.12g\\n", $1 * exp(-$2 * t) + $3 }' in.txt
"""
STUDY = """
model = { command = "./sim.sh", templates = { "in.txt" = "in.tpl" } }
parameters = { a = [0, 5], b = [0, 2], c = [-1, 1] }
targets.y = { simulated = { file = "stdout" }, observed = [2.1, 1.2, 0.8, 0.4, 0.3, 0.1] }
method.max_runs = 150
"""


def lay_out(folder: Path) -> Path:
    folder.mkdir()
    (folder / "sim.sh").write_text(SIMULATOR)
    (folder / "sim.sh").chmod(0o755)
    (folder / "in.tpl").write_text("{{a}} {{b}} {{c}}\n")
    (folder / "study.toml").write_text(STUDY)
    return folder


def soak(home: Path, method: str, workers: int, seed: int) -> tuple[int, int, bool]:
    """The kills, the runs that were done again, and whether all came out as it should."""
    whole, broken = lay_out(home / "whole"), lay_out(home / "broken")
    options = {"method": method, "workers": workers, "seed": seed}
    started = time.perf_counter()
    expected = cb.run(whole, **options)
    window = (time.perf_counter() - started) / 16
    for kills in itertools.count():  # noqa: B007
        process = multiprocessing.get_context("fork").Process(
            target=cb.run, args=[broken], kwargs=options
        )
        process.start()
        process.join(random.uniform(0, window))
        process.kill()
        process.join()
        if process.exitcode >= 0:
            break
        window *= 1.04  # so that the study gets to its end, report and all
    result = cb.load(broken)
    again = (broken / "calls").stat().st_size - (whole / "calls").stat().st_size
    best_files = [(each / "study.calibrant/best/stdout").read_text() for each in (whole, broken)]
    same = result.runs.drop(columns="seconds").equals(expected.runs.drop(columns="seconds"))
    same &= result.to_dict() == expected.to_dict() and best_files[0] == best_files[1]
    return kills, again, same and process.exitcode == 0 and again <= kills * (workers + 1)


def main() -> None:
    wanted = int(sys.argv[1]) if len(sys.argv) > 1 else 1000
    kills = again = studies = wrong = 0
    pairs = itertools.product(method_names(), (1, 2))
    # Where the order of finishing counts, no two studies on several workers need be alike.
    cases = [(w, m) for m, w in pairs if w == 1 or find_method(m).depends_on != "order"]
    while kills < wanted or studies < len(cases):
        workers, method = cases[studies % len(cases)]
        with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as folder:
            its_kills, its_again, right = soak(Path(folder), method, workers, seed=studies)
        kills, again, studies, wrong = (
            kills + its_kills,
            again + its_again,
            studies + 1,
            wrong + (not right),
        )
        if not right:
            print(f"{method} on {workers} workers, seed {studies - 1}: not as the unbroken study")
    print(f"{kills} kills in {studies} studies: {wrong} differed; {again} runs were done again")
    sys.exit(bool(wrong))


if __name__ == "__main__":
    main()
