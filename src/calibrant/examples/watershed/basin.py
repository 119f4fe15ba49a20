"""The run-off from one storm, on the terrain's own cells or on squares of them."""

from pathlib import Path

import pandas as pd

from calibrant.sim.watershed import Soil, Watershed, read_rain, read_terrain

HERE = Path(__file__).parent
# Read once: a terrain keeps its drainage, so that each run is left with only the storm to do.
TERRAIN = read_terrain(HERE / "terrain.asc")
RAIN = read_rain(HERE / "rain.csv")


def simulate(
    n_slopes: float, n_streams: float, conductivity: float, side: int
) -> "pd.Series[float]":
    """The flow at the outlet. Its index of minutes pairs it with the gauge's."""
    manning = {1: n_slopes, 2: n_streams}
    model = Watershed(TERRAIN, manning, Soil(conductivity), zones=HERE / "zones.asc")
    return model.coarsened(side).simulate(RAIN, hours=4).hydrograph
