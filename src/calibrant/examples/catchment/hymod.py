"""HYMOD: Moore's (1985) soil store, which feeds three quick tanks in series and one slow tank."""

import functools
from collections.abc import Iterable, Iterator
from pathlib import Path

import pandas as pd


def simulate(cmax: float, bexp: float, alpha: float, ks: float, kq: float) -> "pd.Series[float]":
    """Daily flow in mm. The index of dates pairs it with the observations."""
    days = weather()
    flow = hymod(days["rain_mm"], days["evaporation_mm"], cmax, bexp, alpha, ks, kq)
    return pd.Series(list(flow), index=days.index)


def high_and_low(**values: float) -> "dict[str, pd.Series[float]]":
    """The same flow for both targets of trade-off.toml, which score it in different ways."""
    flow = simulate(**values)
    return {"high_flows": flow, "low_flows": flow}


@functools.cache
def weather() -> pd.DataFrame:
    """Daily rain and potential evaporation."""
    file = Path(__file__).with_name("catchment.csv")
    return pd.read_csv(file, comment="#", index_col="date", parse_dates=True)


def hymod(
    rain: Iterable[float],
    evaporation: Iterable[float],
    cmax: float,
    bexp: float,
    alpha: float,
    ks: float,
    kq: float,
) -> Iterator[float]:
    """Each day's flow in mm, from empty stores."""
    capacity = cmax / (bexp + 1)
    soil, slow, quick = 0.0, 0.0, [0.0, 0.0, 0.0]
    for wet, dry in zip(rain, evaporation, strict=True):
        # Soil shallower than `level` is full, and the rain on it runs off.
        level = cmax * (1 - max(1 - soil / capacity, 0) ** (1 / (bexp + 1)))
        wetted = capacity * (1 - max(1 - (level + wet) / cmax, 0) ** (bexp + 1))
        excess = max(wet - (wetted - soil), 0)
        soil = max(wetted - dry * wetted / capacity, 0)

        slow, base_flow = drain(slow + (1 - alpha) * excess, ks)
        storm_flow = alpha * excess
        for tank, stored in enumerate(quick):
            quick[tank], storm_flow = drain(stored + storm_flow, kq)
        yield base_flow + storm_flow


def drain(stored: float, share: float) -> tuple[float, float]:
    """What a linear tank keeps, and what it lets out."""
    return (1 - share) * stored, share * stored
