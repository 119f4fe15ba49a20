"""Steady flow in a confined aquifer between a lake and a river, by finite volumes.

The grid has 20 rows and 30 columns of square cells. The lake lies along the first column, and the
river along the last. A town pumps from one well, and plans another near a wetland.
"""

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import solveh_banded

Array = NDArray[np.float64]

CELL, THICKNESS = 100.0, 20.0  # m
LAKE, RIVER = 54.0, 50.0  # their levels, m
TOWN_WELL, TOWN_RATE = (6, 19), 400.0  # its cell, and m3/d
NEW_WELL, WETLAND = (14, 12), (16, 16)  # their cells
PIEZOMETERS = [(row, column) for row in (2, 7, 12, 17) for column in (2, 8, 14, 21, 27)]


def simulate(k: Array, recharge: float, new_rate: float) -> dict[str, Array | float]:
    """Today's heads at the piezometers, and three forecasts for when the new well pumps.

    `k` is each cell's hydraulic conductivity in m/d, `recharge` is in mm/y, and `new_rate` in m3/d.
    """
    transmissivity = k * THICKNESS
    today = np.full(k.shape, recharge / 365_000 * CELL**2)
    today[TOWN_WELL] -= TOWN_RATE
    planned = today.copy()
    planned[NEW_WELL] -= new_rate
    before, after = solve_heads(transmissivity, [today, planned])
    return {
        "heads": np.array([before[cell] for cell in PIEZOMETERS]),
        "wetland_drawdown": before[WETLAND] - after[WETLAND],  # m
        "new_well_head": after[NEW_WELL],  # m
        "river_inflow": 2 * transmissivity[:, -1] @ (after[:, -1] - RIVER),  # m3/d
    }


def solve_heads(transmissivity: Array, sources: list[Array]) -> Array:
    """The heads for each grid of inflows. Conductances are harmonic means."""
    rows, columns = transmissivity.shape
    resistance = 1 / transmissivity
    east, south = np.zeros((2, rows, columns))
    east[:, :-1] = 2 / (resistance[:, :-1] + resistance[:, 1:])
    south[:-1] = 2 / (resistance[:-1] + resistance[1:])
    total = east + south + np.roll(east, 1, axis=1) + np.roll(south, 1, axis=0)
    inflows = np.array(sources)
    for edge, level in ((0, LAKE), (-1, RIVER)):  # each is half a cell away
        total[:, edge] += 2 * transmissivity[:, edge]
        inflows[:, :, edge] += 2 * transmissivity[:, edge] * level
    bands = np.zeros((columns + 1, rows * columns))
    bands[0], bands[1], bands[columns] = total.ravel(), -east.ravel(), -south.ravel()
    heads: Array = solveh_banded(bands, inflows.reshape(len(sources), -1).T, lower=True)
    return heads.T.reshape(inflows.shape)
