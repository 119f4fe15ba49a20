"""Landlab's kinematic waves on a valley, under the report's storm."""

import numpy as np
from landlab import RasterModelGrid
from landlab.components import KinwaveImplicitOverlandFlow, KinwaveOverlandFlowModel


def as_grid(terrain):
    """The same cells inside a closed border, which is open and lower beside the outlet."""
    width, outlet = terrain.cell_m[0], terrain.outlet[1] + 1
    ground = np.pad(terrain.elevation_m, 1, constant_values=terrain.elevation_m.max() + 1)
    ground[0, outlet] = ground[1, outlet] - terrain.outlet_slope * width
    grid = RasterModelGrid(ground.shape, xy_spacing=width)
    grid.add_field("topographic__elevation", ground.ravel(), at="node")
    grid.set_closed_boundaries_at_grid_edges(True, True, True, True)
    grid.status_at_node[outlet] = grid.BC_NODE_IS_FIXED_VALUE
    return grid, outlet


def explicit(terrain, manning, step_hours):
    """Set it up, and return a function that runs it and gives m3/s for each minute."""
    grid, outlet = as_grid(terrain)
    grid.add_zeros("topographic__gradient", at="link")
    with np.errstate(invalid="ignore"):
        wave = KinwaveOverlandFlowModel(grid, precip_rate=30, precip_duration=9, roughness=manning)
    # It takes the root of signed slopes, which gives NaN for half of a valley.
    wave._sqrt_slope = np.sqrt(np.abs(grid.at_link["topographic__gradient"]))
    link, width = grid.links_at_node[outlet, 1], terrain.cell_m[0]

    def run():
        flows = []
        for step in range(round(3 / step_hours) + 1):
            wave._precip = 30 / 3.6e6 * np.clip(2 / step_hours - step, 0, 1)
            wave.run_one_step(3600 * step_hours)
            flows.append(-grid.at_link["water__specific_discharge"][link] * width)
        return np.interp(np.arange(181) / 60, np.arange(len(flows)) * step_hours, flows)

    return run


def implicit(terrain, manning, step_hours):
    """The flow in m3/s for each minute, by backward Euler."""
    grid, outlet = as_grid(terrain)
    wave, flows = KinwaveImplicitOverlandFlow(grid, 30, manning, depth_exp=5 / 3), [0.0]
    for step in range(round(3 / step_hours)):
        wave.runoff_rate = 30.0 * (step < round(2 / step_hours))
        wave.run_one_step(3600 * step_hours)
        flows.append(grid.at_node["surface_water_inflow__discharge"][outlet])
    return np.interp(np.arange(181) / 60, np.arange(len(flows)) * step_hours, flows)
