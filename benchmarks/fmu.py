"""What one more stored run of an FMU costs, beside two bare FMPy loops.

Both loops load the FMU once and reset it for each run: one calls `simulate_fmu`, and one steps it
by hand. All take 500 steps a run. A figure is the CPU time of all processes that a longer study
adds, as the median over the rounds. Needs a C compiler, as `cc`.
"""

import random
import statistics
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

import fmpy
import numpy as np
import psutil

import calibrant as cb
from tests.models.fmu.plants import compiled, pack

ROUNDS, SHORT, LONG = 3, 10, 310
STOP, STEPS = 4.0, 500
TIMES = np.linspace(0, STOP, STEPS + 1)[::10]
OBSERVED = np.exp(-0.6 * TIMES)  # synthetic
STUDY = f"""
model = {{ fmu = "plant.fmu", step_size = {STOP / STEPS}, tolerance = 1e-8 }}
parameters = {{ k = [0.1, 2], u = 0, on = true }}
targets.x.observed = {{ file = "observed.csv", column = "x", key = "time" }}
method.name = "monte-carlo"
"""

Tool = Callable[[Path, int], None]


def loaded(home: Path) -> tuple[str, Any, Any]:
    folder = str(fmpy.extract(home / "plant.fmu", tempfile.mkdtemp(dir=home)))
    description = fmpy.read_model_description(folder, validate=False)
    return folder, description, fmpy.instantiate_fmu(folder, description)


def simulate_fmu_loop(home: Path, runs: int) -> None:
    folder, description, fmu = loaded(home)
    for _ in range(runs):
        fmu.reset()
        result = fmpy.simulate_fmu(
            folder,
            model_description=description,
            fmu_instance=fmu,
            start_values={"k": random.uniform(0.1, 2)},
            output=["x"],
            output_interval=STOP / STEPS,
            relative_tolerance=1e-8,
        )
        np.linalg.norm(np.interp(TIMES, result["time"], result["x"]) - OBSERVED)


def stepping_loop(home: Path, runs: int) -> None:
    _, description, fmu = loaded(home)
    reference = {each.name: each.valueReference for each in description.modelVariables}
    k, x, step = [reference["k"]], [reference["x"]], STOP / STEPS
    for _ in range(runs):
        fmu.reset()
        fmu.setupExperiment()
        fmu.setReal(k, [random.uniform(0.1, 2)])
        fmu.enterInitializationMode()
        fmu.exitInitializationMode()
        values = fmu.getReal(x)
        for i in range(STEPS):
            fmu.doStep(i * step, step)
            values += fmu.getReal(x)
        fmu.terminate()
        np.linalg.norm(np.array(values[::10]) - OBSERVED)


def calibrant(home: Path, runs: int) -> None:
    cb.run(home / "study.toml", max_runs=runs, workers=1, fresh=True)


def cpu_seconds(tool: Tool, home: Path, runs: int) -> float:
    before = sum(psutil.Process().cpu_times()[:4])
    tool(home, runs)
    return float(sum(psutil.Process().cpu_times()[:4]) - before)


def main() -> None:
    print("| FMU | tool | ms a run | Calibrant's ratio to it |\n| --- | --- | --- | --- |")
    for version, interface in [(2, "CoSimulation"), (3, "ModelExchange")]:
        tools: dict[str, Tool] = {"Calibrant, on disk": calibrant}
        tools["loop of `simulate_fmu`"] = simulate_fmu_loop
        if interface == "CoSimulation":
            tools["loop of `doStep`"] = stepping_loop
        long = LONG if interface == "CoSimulation" else LONG // 5
        with tempfile.TemporaryDirectory() as folder:
            home = Path(folder)
            pack(home / "plant.fmu", compiled(home, version), version, interface)
            (home / "study.toml").write_text(STUDY)
            rows = np.column_stack([TIMES, OBSERVED])
            np.savetxt(home / "observed.csv", rows, delimiter=",", header="time,x", comments="")
            costs: dict[str, list[float]] = {name: [] for name in tools}
            for tool in tools.values():
                tool(home, 2)  # imports
            for _ in range(ROUNDS):
                for name, tool in tools.items():
                    added = cpu_seconds(tool, home, long) - cpu_seconds(tool, home, SHORT)
                    costs[name].append(1000 * added / (long - SHORT))
        ours = statistics.median(costs["Calibrant, on disk"])
        for name, each in costs.items():
            cost = statistics.median(each)
            print(f"| FMI {version}, {interface} | {name} | {cost:.1f} | {ours / cost:.2f} |")


if __name__ == "__main__":
    main()
