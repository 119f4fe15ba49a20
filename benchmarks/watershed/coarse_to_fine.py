"""Processor time to fit four parameters: `auto` on every cell, beside stages from coarse to fine.

The recipe was chosen on the `watershed` example, and on none of these terrains. The gauges are
synthetic: the fine model's flow at random values, plus noise of 1% of its peak.
"""

import argparse
import time

import numpy as np

import calibrant as cb
from benchmarks.watershed.cases import DEMS, table, valley
from calibrant.sim.watershed import Rain, Soil, Watershed, read_terrain

TERRAINS = {
    "Rocky Mountains": lambda: read_terrain(DEMS / "srtm_degrees.asc").basin(),
    "Cascades": lambda: read_terrain(DEMS / "pre_runout_DEM.asc"),
    "synthetic valley": lambda: valley(128, seed=7),
}
RAIN = Rain([0, 15, 40, 60, 100, 120], [15, 70, 25, 4, 50, 0])
BOUNDS = {"slopes": (0.02, 0.5), "streams": (0.01, 0.2), "upper": (0.5, 30), "lower": (0.5, 30)}
TRUTHS = {"slopes": (0.05, 0.3), "streams": (0.025, 0.08), "upper": (1, 8), "lower": (1, 8)}
COARSE_CELLS = 300


def make_model(terrain):
    depth = Watershed(terrain).simulate(RAIN).peak_depth_mm
    stream = depth > np.nanquantile(depth, 0.95)
    high = terrain.elevation_m > np.nanmedian(terrain.elevation_m)

    def model(slopes, streams, upper, lower, side=1):
        basin = Watershed(
            terrain, np.where(stream, streams, slopes), Soil(np.where(high, upper, lower))
        )
        return basin.coarsened(side).simulate(RAIN, 4, every_minutes=3).m3_per_s

    return model, round((np.isfinite(depth).sum() / COARSE_CELLS) ** 0.5)


def fit(model, observed, method, seed):
    """For each fine run, the processor time so far and its error; and the time in all."""
    trail, start = [], time.process_time()

    def watched(**values):
        flow = model(**values)
        if values["side"] == 1:
            trail.append((time.process_time() - start, np.sqrt(np.mean((flow - observed) ** 2))))
        return flow

    parameters = {name: cb.Parameter(*ends, scale="log") for name, ends in BOUNDS.items()}
    cb.calibrate(watched, parameters | {"side": 1}, observed, method=method, seed=seed)
    return np.array(trail), time.process_time() - start


def compare(name, terrain, seed):
    rng, (model, side) = np.random.default_rng(seed), make_model(terrain)
    flow = model(**{key: np.exp(rng.uniform(*np.log(ends))) for key, ends in TRUTHS.items()})
    observed = flow + rng.normal(0, 0.01 * flow.max(), flow.size)
    stages = [
        {"name": "auto", "constants": {"side": side}, "max_runs": 25 * len(BOUNDS)},
        {"name": "least-squares", "max_runs": 10 * len(BOUNDS)},
    ]
    (fine, slow), (staged, quick) = (fit(model, observed, way, seed) for way in ("auto", stages))
    best = min(fine[:, 1].min(), staged[:, 1].min())
    first = [trail[trail[:, 1] <= 1.01 * best, 0].min(initial=np.inf) for trail in (fine, staged)]
    return [
        f"{name}, {np.isfinite(terrain.elevation_m).sum():,} cells",
        f"{slow:.1f} ({len(fine)})",
        f"{quick:.1f} ({len(staged)})",
        f"{slow / quick:.1f}",
        f"{staged[:, 1].min() / fine[:, 1].min():.4f}",
        f"{first[0] / first[1]:.1f}",
    ]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=1)
    seeds = range(parser.parse_args().seeds)
    cb.calibrate(lambda x: [x], {"x": (0, 1)}, [0.5])  # so that no timing includes imports
    table(
        [
            "terrain",
            "`auto`: s (fine runs)",
            "stages",
            "ratio",
            "RMSE, stages / `auto`",
            "ratio to within 1%",
        ],
        (compare(name, make(), seed) for name, make in TERRAINS.items() for seed in seeds),
    )
