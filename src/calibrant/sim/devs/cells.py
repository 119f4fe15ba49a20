"""Grids of atomic models, each coupled to its neighbours."""

import itertools
import math
import operator
from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import partial
from typing import Any, Generic, Literal, TypeVar

from calibrant.sim.devs.errors import SimulationError
from calibrant.sim.devs.models import Atomic, Coupled, declared_ports, label
from calibrant.sim.devs.quantisation import QuantizedOutput

Cell = TypeVar("Cell", bound=Atomic)

_EVERY_SIDE = "neighbours"
# Each side's step in rows and columns, and the side on which the neighbour there sees this cell.
_SIDES = {
    "west": (0, -1, "east"),
    "east": (0, 1, "west"),
    "north": (-1, 0, "south"),
    "south": (1, 0, "north"),
    "northwest": (-1, -1, "southeast"),
    "northeast": (-1, 1, "southwest"),
    "southwest": (1, -1, "northeast"),
    "southeast": (1, 1, "northwest"),
}


class CellSpace(Coupled, Generic[Cell]):
    """A coupled model whose components are a row or a grid of atomic cells.

    Cells have a port for each side, which they need not declare: "west", "east", and in a grid
    "north" (the row before), "south" and, with 8 neighbours, "northwest" and so on. What a cell
    sends "east" arrives on its neighbour's "west"; what it sends on "neighbours" goes to all.

    Args:
        shape: A count, or (rows, columns).
        cell: Makes each cell, as `cell(index)` or `cell(row, column)`.
        neighbours: In a grid, 4 (von Neumann, the default) or 8 (Moore).
        edges: "closed" loses what is sent over an edge; "wrap" joins opposite edges.
        mask: False where there is no cell. What is sent there is lost.
        quantum: Numbers sent to neighbours are rounded to a multiple of it, and sent on a change.
        inputs, outputs: Its own ports, coupled to each cell that declares the same name.

    Example:
        >>> list(CellSpace((2, 2), lambda row, column: Atomic()).neighbours(0, 0))
        ['east', 'south']
    """

    def __init__(
        self,
        shape: int | Sequence[int],
        cell: Callable[..., Cell],
        *,
        neighbours: Literal[2, 4, 8] | None = None,
        edges: Literal["closed", "wrap"] = "closed",
        mask: Any = None,
        quantum: float | None = None,
        inputs: Sequence[str] = (),
        outputs: Sequence[str] = (),
        name: str | None = None,
    ) -> None:
        super().__init__(inputs, outputs, name)
        self.shape = self._checked_shape(shape)
        allowed = (2,) if len(self.shape) == 1 else (4, 8)
        if neighbours is not None and neighbours not in allowed:
            raise self._model_error(
                f"a cell has 2 neighbours in a row, 4 or 8 in a grid: {neighbours=}."
            )
        if edges not in ("closed", "wrap"):
            raise self._model_error(f'edges must be "closed" or "wrap", not {edges!r}.')
        if quantum is not None and not 0 < quantum < math.inf:
            raise self._model_error(
                f"the quantum must be above 0, not {quantum}. None is for none."
            )
        self._sides = list(_SIDES)[: neighbours or allowed[0]]
        self._wraps, self._quantum = edges == "wrap", quantum
        self._rows, self._columns = (1, *self.shape)[-2:]
        # A site indexes the grid, row by row; a position indexes the components.
        self._sites: Sequence[int] = range(self._rows * self._columns)
        self._position_at: Mapping[int, int] | range = range(len(self._sites))
        if mask is not None:
            self._sites = self._unmasked(mask)
            self._position_at = {site: position for position, site in enumerate(self._sites)}
        self._cells = [self._add_cell(cell, index) for index in self._indices()]
        self._couple_shared_ports()

    def __getitem__(self, index: int | tuple[int, ...]) -> Cell:
        """The cell at `space[index]` or `space[row, column]`."""
        return self._cells[self._position(index)]

    def __iter__(self) -> Iterator[Cell]:
        """The cells, row by row."""
        return iter(self._cells)

    def __len__(self) -> int:
        return len(self._cells)

    def items(self) -> Iterator[tuple[tuple[int, ...], Cell]]:
        """Each cell with its `(index,)` or `(row, column)`, row by row."""
        return zip(self._indices(), self._cells, strict=True)

    def neighbours(self, *index: int) -> dict[str, Cell]:
        """The cells next to the one at `index`, by side. A side that has none is left out."""
        around = self._around(self._position(index))
        return {side: self._cells[position] for side, position in around.items()}

    def array(self, attribute: str, fill: float = math.nan) -> Any:
        """One number of every cell, as a NumPy array with `fill` where there is no cell."""
        import numpy as np

        values = np.full(self._rows * self._columns, fill, dtype=float)
        values[self._sites] = [getattr(cell, attribute) for cell in self._cells]
        return values.reshape(self.shape)

    def _model_error(self, text: str) -> SimulationError:
        return SimulationError(f"{label(self)}: {text}")

    def _checked_shape(self, shape: Any) -> tuple[int, ...]:
        try:
            sizes = tuple(map(operator.index, shape if hasattr(shape, "__len__") else [shape]))
        except TypeError:
            sizes = ()
        if len(sizes) not in (1, 2) or min(sizes) < 1:
            raise self._model_error(f"the shape must be a count or (rows, columns), not {shape!r}.")
        return sizes

    def _unmasked(self, mask: Any) -> list[int]:
        import numpy as np

        if np.shape(mask) != self.shape:
            raise self._model_error(
                f"the mask has shape {np.shape(mask)}, and the space {self.shape}."
            )
        return [int(site) for site in np.flatnonzero(mask)]

    def _indices(self) -> Iterator[tuple[int, ...]]:
        if len(self.shape) == 1:
            return zip(self._sites)
        return map(divmod, self._sites, itertools.repeat(self._columns))

    def _add_cell(self, cell: Callable[..., Cell], index: tuple[int, ...]) -> Cell:
        made = cell(*index)
        if not isinstance(made, Atomic):
            raise self._model_error(
                f"the cell at {list(index)} is {made!r}. Return an Atomic model."
            )
        return self.add(made)

    def _couple_shared_ports(self) -> None:
        for port in declared_ports(self, "inputs"):
            for cell in self._cells_with_port(port, "inputs"):
                self.connect(self, port, cell, port)
        for port in declared_ports(self, "outputs"):
            for cell in self._cells_with_port(port, "outputs"):
                self.connect(cell, port, self, port)

    def _cells_with_port(self, port: str, side: str) -> list[Cell]:
        return [cell for cell in self._cells if port in declared_ports(cell, side)]

    def _position(self, index: int | tuple[int, ...]) -> int:
        index = index if isinstance(index, tuple) else (index,)
        if len(index) == len(self.shape):
            row, column = (0, *index)[-2:]
            if -self._rows <= row < self._rows and -self._columns <= column < self._columns:
                site = int(row % self._rows * self._columns + column % self._columns)
                if site in self._position_at:
                    return self._position_at[site]
        raise IndexError(f"{label(self)}, of shape {self.shape}, has no cell at {list(index)}.")

    def _around(self, position: int) -> dict[str, int]:
        rows, columns, position_at = self._rows, self._columns, self._position_at
        own_row, own_column = divmod(self._sites[position], columns)
        found = {}
        for side in self._sides:
            down, across, _ = _SIDES[side]
            row, column = own_row + down, own_column + across
            if self._wraps or (0 <= row < rows and 0 <= column < columns):
                site = row % rows * columns + column % columns
                if site in position_at:
                    found[side] = position_at[site]
        return found

    def _routes(self, position: int, first: int) -> dict[str, list[tuple[int, str]]]:
        """Where a cell's side ports lead, if the cells are numbered from `first`."""
        routes: dict[str, list[tuple[int, str]]] = {side: [] for side in self._sides}
        every = routes[_EVERY_SIDE] = []
        for side, other in self._around(position).items():
            end = first + other, _SIDES[side][2]
            routes[side].append(end)
            every.append(end)
        return routes

    def _quantized(self, position: int, output: Callable[[], Any]) -> Callable[[], Any]:
        if self._quantum is None:
            return output
        ports = [*self._sides, _EVERY_SIDE]
        return QuantizedOutput(output, ports, self._quantum, partial(self._cell_error, position))

    def _cell_error(self, position: int, text: str) -> SimulationError:
        return self._model_error(f"{self._labels()[position]} {text}")

    def _labels(self) -> list[str]:
        cells = [f"{label(cell)}{list(index)}" for index, cell in self.items()]
        return cells + super()._labels()[len(cells) :]
