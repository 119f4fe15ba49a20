"""Run each study in this folder. Started as a script, it also writes `begun.json`."""

import json
import runpy
from pathlib import Path

import calibrant as cb

HERE = Path(__file__).parent
SWEEP = {"name": "sweep", "points": 3, "seed": 1}


def run(name):
    if name.endswith(".toml"):
        return cb.run(HERE / name, workers=1, out=HERE)
    model = runpy.run_path(str(HERE / "objects.py"))["MODELS"][name]
    return cb.calibrate(model, {"k": (0.1, 1)}, 1.0, method=SWEEP, store=HERE / "runs.db")


if __name__ == "__main__":
    from importlib import import_module

    from calibrant.models.function_digest import function_fingerprint  # its module in 0.1.0

    names = sorted(path.name for path in HERE.glob("*.toml"))
    names += runpy.run_path(str(HERE / "objects.py"))["MODELS"]
    modules = ("", ".methods", ".sim.devs", ".sim.fuzzy", ".sim.watershed")
    public = {
        f"{module.__name__}:{name}": function_fingerprint(getattr(module, name))["the function"]
        for module in (import_module(f"calibrant{each}") for each in modules)
        for name in module.__all__
    }
    begun = {"studies": {name: run(name).to_dict()["study"] for name in names}, "public": public}
    (HERE / "begun.json").write_text(json.dumps(begun, indent=1) + "\n")
