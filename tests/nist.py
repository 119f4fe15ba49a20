"""NIST's 27 reference problems for nonlinear regression: their files and their models."""

import re
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from numpy import arctan, cos, exp, pi, sin


def _chwirut(b, x):
    return exp(-b[0] * x) / (b[1] + b[2] * x)


def _cubic_ratio(b, x):
    return (b[0] + x * (b[1] + x * (b[2] + x * b[3]))) / (1 + x * (b[4] + x * (b[5] + x * b[6])))


def _enso(b, x):
    cycles = ((12, b[1], b[2]), b[3:6], b[6:9])
    return b[0] + sum(c * cos(2 * pi * x / p) + s * sin(2 * pi * x / p) for p, c, s in cycles)


def _gauss(b, x):
    peaks = (height * exp(-(((x - at) / width) ** 2)) for height, at, width in (b[2:5], b[5:8]))
    return b[0] * exp(-b[1] * x) + sum(peaks)


def _lanczos(b, x):
    return b[0] * exp(-b[1] * x) + b[2] * exp(-b[3] * x) + b[4] * exp(-b[5] * x)


def _saturation(b, x):
    return b[0] * (1 - exp(-b[1] * x))


MODELS = {
    "Bennett5": lambda b, x: b[0] * (b[1] + x) ** (-1 / b[2]),
    "BoxBOD": _saturation,
    "Chwirut1": _chwirut,
    "Chwirut2": _chwirut,
    "DanWood": lambda b, x: b[0] * x ** b[1],
    "ENSO": _enso,
    "Eckerle4": lambda b, x: b[0] / b[1] * exp(-0.5 * ((x - b[2]) / b[1]) ** 2),
    "Gauss1": _gauss,
    "Gauss2": _gauss,
    "Gauss3": _gauss,
    "Hahn1": _cubic_ratio,
    "Kirby2": lambda b, x: (b[0] + x * (b[1] + x * b[2])) / (1 + x * (b[3] + x * b[4])),
    "Lanczos1": _lanczos,
    "Lanczos2": _lanczos,
    "Lanczos3": _lanczos,
    "MGH09": lambda b, x: b[0] * (x * x + x * b[1]) / (x * x + x * b[2] + b[3]),
    "MGH10": lambda b, x: b[0] * exp(b[1] / (x + b[2])),
    "MGH17": lambda b, x: b[0] + b[1] * exp(-x * b[3]) + b[2] * exp(-x * b[4]),
    "Misra1a": _saturation,
    "Misra1b": lambda b, x: b[0] * (1 - (1 + b[1] * x / 2) ** -2),
    "Misra1c": lambda b, x: b[0] * (1 - (1 + 2 * b[1] * x) ** -0.5),
    "Misra1d": lambda b, x: b[0] * b[1] * x / (1 + b[1] * x),
    "Nelson": lambda b, x: b[0] - b[1] * x[0] * exp(-b[2] * x[1]),
    "Rat42": lambda b, x: b[0] / (1 + exp(b[1] - b[2] * x)),
    "Rat43": lambda b, x: b[0] / (1 + exp(b[1] - b[2] * x)) ** (1 / b[3]),
    "Roszman1": lambda b, x: b[0] - b[1] * x - arctan(b[2] / (x - b[3])) / pi,
    "Thurber": _cubic_ratio,
}


@dataclass(frozen=True)
class Reference:
    """One problem. `starts` has two rows; `certified` and `errors` are NIST's answers."""

    formula: Callable
    x: np.ndarray
    observed: np.ndarray
    starts: np.ndarray
    certified: np.ndarray
    errors: np.ndarray
    sum_of_squares: float

    @property
    def names(self):
        return [f"b{i + 1}" for i in range(self.certified.size)]

    def simulate(self, b):
        with np.errstate(all="ignore"):
            return self.formula(np.asarray(b, dtype=float), self.x)

    def model(self, **values):
        """`simulate`, as `calibrate` calls it."""
        return self.simulate([values[name] for name in self.names])

    def parameters(self, start, reach=10.0):
        """From start 0 or 1. NIST gives no bounds: these are `reach` times the larger start."""
        sizes = reach * np.abs(self.starts).max(axis=0)
        return {
            name: {"min": -float(size), "max": float(size), "start": float(value)}
            for name, size, value in zip(self.names, sizes, self.starts[start], strict=True)
        }


def read(shared: Path, name: str) -> Reference:
    """The problem of this name, from the folder that the `shared` fixture gives."""
    text = (shared / "data" / "nist-strd" / f"{name}.dat").read_text()
    table = np.array([row.split() for row in re.findall(r"(?m)^ *b\d+ *=(.*)$", text)], float).T
    y, *x = np.loadtxt(text.splitlines()[60:]).T.copy()
    return Reference(
        MODELS[name],
        x[0] if len(x) == 1 else np.array(x),
        np.log(y) if name == "Nelson" else y,
        table[:2],
        table[2],
        table[3],
        float(re.search(r"Residual Sum of Squares:\s+(\S+)", text)[1]),
    )
