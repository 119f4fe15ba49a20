"""The storm of 20 June 1967 on Treynor Watershed 1, Iowa, as the USDA measured it."""

import argparse

import numpy as np
import pandas as pd

import calibrant as cb
from benchmarks.watershed.cases import DEMS, table
from calibrant.sim.watershed import Rain, Soil, Watershed, read_terrain

OUTLET = (30, 15)  # of the cells listed with the data, the one whose area is nearest the gauge's
START = 20 * 60 + 57


def measured(folder):
    """The rain, and the flow by minutes since it began."""
    rates = np.append(np.loadtxt(folder / "June_20_67_rain_rates_ORIG.txt"), 0)
    gauge = np.loadtxt(folder / "June_20_1967_Observed_Discharge.txt", skiprows=6)
    minutes = pd.Index(gauge[:, 0] // 100 * 60 + gauge[:, 0] % 100 - START, name="minutes")
    return Rain(np.arange(rates.size), rates), pd.Series(gauge[:, 5], minutes)


def fit(folder, suction=190, outlet=OUTLET, method="auto"):
    """The result for roughness and conductivity, and the runoff at its best values."""
    rain, flow = measured(folder)
    basin = read_terrain(folder / "treynor_dem.asc").basin(outlet)

    def runoff(manning, conductivity):
        return Watershed(basin, manning, Soil(conductivity, suction)).simulate(rain, 5)

    bounds = {"manning": (0.005, 0.5), "conductivity": (0.1, 100)}
    result = cb.calibrate(
        lambda **values: runoff(**values).hydrograph,
        bounds,
        flow,
        metric="nse",
        method=method,
        seed=1,
    )
    return result, runoff(**result.best)


def draw(runoff, rain, flow, path):
    import matplotlib.pyplot as plt

    _, (top, axes) = plt.subplots(
        2, figsize=(7, 3.6), sharex=True, height_ratios=(1, 3), layout="constrained"
    )
    top.stairs(rain.mm_per_h[:-1], rain.minutes, fill=True, color="#9db4c6")
    top.set(ylabel="rain, mm/h", ylim=(180, 0))
    axes.plot(runoff.minutes, runoff.m3_per_s, color="#1b6ca8", label="fitted")
    axes.plot(flow, "o", ms=3, color="#1f2d3a", label="measured")
    axes.set(xlabel="minutes from 20:57", ylabel="outflow, m³/s", xlim=(0, 180))
    axes.legend(frameon=False)
    for each in (top, axes):
        each.spines[["top", "right"]].set_visible(False)
    plt.savefig(path, dpi=100)


def rows(folder, path):
    for number, (suction, outlet) in enumerate(
        [(190, OUTLET), (50, OUTLET), (500, OUTLET), (190, (34, 16))]
    ):
        result, runoff = fit(folder, suction, outlet)
        if number == 0:
            draw(runoff, *measured(folder), path)
        area = runoff.to_dict()["area_m2"]
        yield [
            f"{area / 1e6:.3f}",
            suction,
            *(f"{value:.3g}" for value in result.best.values()),
            f"{1 - result.loss:.3f}",
            f"{runoff.m3_per_s.max():.1f}",
            f"{runoff.outflow_m3:,.0f}",
        ]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--plot", default="watershed-treynor.png")
    header = ["km²", "suction, mm", "n", "K, mm/h", "NSE", "peak, m³/s", "outflow, m³"]
    table(header, rows(DEMS / "treynor", parser.parse_args().plot))
