"""Small studies on disk, and the command line run on them."""

import json
import multiprocessing
import os
import subprocess
import sys
import textwrap
import time

import psutil

import calibrant as cb

# y = a * exp(-b * t), as a program with an input file. Each call leaves a line in calls.log.
SIMULATOR = """\
import math, os, sys
given = dict(line.split("=") for line in open("in.txt"))
a, b = float(given["a"]), float(given["b"])
with open(os.path.join(os.path.dirname(__file__), "calls.log"), "a") as log:
    log.write(f"{a} {b}\\n")
rows = [f"{t},{a * math.exp(-b * t)}\\n" for t in range(5)]
# HOOK
open("out.csv", "w").write("t,y\\n" + "".join(rows))
"""
STUDY = """\
[model]
command = "{{python}} -S ./sim.py"
templates = { "in.txt" = "in.tpl" }

[parameters]
a = { min = 0, max = 4 }
b = { min = 0, max = 1 }

[targets.y]
simulated = { file = "out.csv", column = "y", key = "t" }
observed = { file = "obs.csv", column = "y", key = "t" }

[method]
name = "sweep"
points = 3
seed = 1
"""
# Synthetic, from a = 2 and b = 0.5.
OBSERVED = "t,y\n0,2\n1,1.2130613194\n2,0.7357588823\n3,0.4462603203\n4,0.2706705665\n"


class Project:
    def __init__(self, folder):
        self.folder = folder
        self.study = folder / "study.toml"
        self.results = folder / "study.calibrant"
        folder.mkdir(parents=True, exist_ok=True)

    def write(self, name, text):
        path = self.folder / name
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_text(textwrap.dedent(text), encoding="utf-8")
        return path

    def edit(self, old, new, name="study.toml"):
        text = (self.folder / name).read_text(encoding="utf-8")
        assert old in text
        (self.folder / name).write_text(text.replace(old, new, 1), encoding="utf-8")

    def decay(self):
        self.write("sim.py", SIMULATOR)
        self.write("in.tpl", "a={{a}}\nb={{b}}\n")
        self.write("obs.csv", OBSERVED)
        self.write("study.toml", STUDY)
        return self

    def hook(self, code):
        """Put code into the simulator, just before it writes its output."""
        self.edit("# HOOK", textwrap.dedent(code), "sim.py")

    def model_keys(self, keys):
        self.edit("[model]\n", f"[model]\n{keys}\n")

    @property
    def calls(self):
        log = self.folder / "calls.log"
        return len(log.read_text().splitlines()) if log.exists() else 0

    def start(self, *arguments, env=None, **options):
        return subprocess.Popen(
            [sys.executable, "-m", "calibrant", *map(str, arguments)],
            cwd=self.folder,
            env=os.environ | (env or {}),
            stdout=subprocess.PIPE,
            stderr=subprocess.PIPE,
            text=True,
            **options,
        )

    def cli(self, *arguments, **options):
        with self.start(*arguments, **options) as process:
            try:
                out, err = process.communicate(timeout=120)
            finally:
                process.kill()
        return subprocess.CompletedProcess(arguments, process.returncode, out, err)

    def json(self, *arguments):
        done = self.cli(*arguments, "--json")
        assert done.returncode == 0, done.stderr
        return json.loads(done.stdout)

    def run_apart(self, env, **options):
        """The exit status of a run in a process that starts with the slow imports behind it."""
        context = multiprocessing.get_context("forkserver")
        context.set_forkserver_preload(["calibrant.api", "pandas", "scipy.stats", __name__])
        process = context.Process(target=_run_with, args=(env, self.study), kwargs=options)
        process.start()
        try:
            process.join(120)
        finally:
            process.kill()
        return process.exitcode


def _run_with(env, study, **options):
    os.environ.update(env)
    cb.run(study, **options)


def eventually(condition, seconds=60):
    deadline = time.monotonic() + seconds
    while not condition():
        assert time.monotonic() < deadline, "the condition never came to hold"
        time.sleep(0.02)


def alive(pid_file):
    """Those of the processes listed in a file that still run."""
    found = []
    for pid in map(int, pid_file.read_text().split()):
        try:
            if psutil.Process(pid).status() != psutil.STATUS_ZOMBIE:
                found.append(pid)
        except psutil.NoSuchProcess:
            pass
    return found


def same_runs(first, second):
    """Whether two results have equal tables of runs, apart from the time that they took."""
    return first.runs.drop(columns="seconds").equals(second.runs.drop(columns="seconds"))
