"""Cell spaces, against Life and other automata worked with arrays."""

import math
import re

import numpy as np
import pytest

from benchmarks.devs.cells import Life
from calibrant.sim.devs import Atomic, CellSpace, SimulationError, simulate
from tests.sim.devs.parts import Sink, Ticker, chain


class Beacon(Sink):
    """Sends its values on one port, a unit of time apart, and keeps what it hears."""

    def __init__(self, port="neighbours", *values):
        super().__init__()
        self.port, self.values = port, list(values)

    def time_advance(self):
        return 1 if self.values else math.inf

    def output(self):
        return {self.port: self.values[:1]}

    def internal(self):
        self.time += 1
        self.values.pop(0)


@pytest.mark.parametrize("edges", ["closed", "wrap"])
@pytest.mark.parametrize("masked", [False, True])
def test_life_equals_the_array_rule(edges, masked):
    rng = np.random.default_rng(3)
    mask = rng.random((9, 13)) > 0.15 * masked
    board = (rng.random(mask.shape) < 0.4) & mask
    space = CellSpace(
        board.shape,
        lambda row, column: Life(bool(board[row, column])),
        neighbours=8,
        edges=edges,
        mask=mask if masked else None,
    )
    simulation = simulate(space, until=0)

    for generation in range(1, 13):
        padded = np.pad(board, 1, "wrap" if edges == "wrap" else "constant")
        block = np.lib.stride_tricks.sliding_window_view(padded, (3, 3)).sum(axis=(2, 3))
        board = ((block == 3) | (board & (block == 4))) & mask
        simulation.run(generation)
        np.testing.assert_array_equal(space.array("alive"), np.where(mask, board, np.nan))
    assert board.any()


def test_a_value_arrives_on_the_side_that_it_came_from():
    space = CellSpace((3, 3), lambda *at: Beacon("neighbours", at))

    simulate(space)

    assert space[1, 1].got == [
        (1, {"north": [(0, 1)], "west": [(1, 0)], "east": [(1, 2)], "south": [(2, 1)]})
    ]
    assert space[-1, -1].got == [(1, {"north": [(1, 2)], "west": [(2, 1)]})]
    assert space.neighbours(0, 0) == {"east": space[0, 1], "south": space[1, 0]}


@pytest.mark.parametrize(("edges", "first"), [("closed", []), ("wrap", [(1, {"west": [2]})])])
def test_a_row_sends_to_one_side(edges, first):
    space = CellSpace(3, lambda index: Beacon("east", index), edges=edges)

    simulate(space)

    assert [cell.got for cell in space] == [first, [(1, {"west": [0]})], [(1, {"west": [1]})]]


def test_a_quantum_passes_only_changes_of_level():
    values = [0.1, 0.2, 0.3, 0.6, 0.7, 1.9, -0.4]
    space = CellSpace(2, lambda i: Beacon() if i else Beacon("east", *values), quantum=0.5)

    simulate(space)

    heard = [(time, *inputs["west"]) for time, inputs in space[1].got]
    assert heard == [(1, 0), (3, 0.5), (6, 2), (7, -0.5)]


def test_quantized_diffusion_nears_the_exact_one_with_fewer_events():
    class Heat(Atomic):
        def __init__(self, heat):
            self.heat, self.sides, self.remaining, self.heard = heat, {}, 0.0, 0

        def time_advance(self):
            return self.remaining

        def output(self):
            if self.sides:
                self.heat += 0.25 * (sum(self.sides.values()) - 2 * self.heat)
            return {"neighbours": [self.heat]}

        def internal(self):
            self.remaining = 1.0

        def external(self, elapsed, inputs):
            self.remaining -= elapsed
            self.sides |= {side: bag[-1] for side, bag in inputs.items()}
            self.heard += len(inputs)

    wave = np.cos(np.arange(16) * np.pi / 8)
    exact = wave * np.cos(np.pi / 16) ** (2 * 20)
    spaces = [CellSpace(16, lambda i: Heat(wave[i]), edges="wrap", quantum=q) for q in (None, 0.03)]
    for space in spaces:
        simulate(space, until=20)

    assert spaces[0].array("heat") == pytest.approx(exact, abs=1e-12)
    assert spaces[1].array("heat") == pytest.approx(exact, abs=0.06)
    assert spaces[1].array("heard").sum() < spaces[0].array("heard").sum()


def test_spaces_nest_and_share_their_ports_with_their_cells():
    class Echo(Beacon):
        outputs = ("out",)

        def external(self, elapsed, inputs):
            self.port = "out" if "west" in inputs else "east"
            self.values = inputs.get("west") or inputs["in"]

    def space():
        return CellSpace(2, lambda _: Echo(), inputs=["in"], outputs=["out"])

    sink = Sink()
    trace = simulate(chain(Ticker(1, "a"), space(), space(), sink), trace=True).trace

    assert sink.got == [(5, {"in": ["a"]})]
    assert "CellSpace[1].Echo[0]" in set(trace["model"])


@pytest.mark.parametrize(
    ("options", "text"),
    [
        ({"shape": (2, 2, 2)}, "the shape must be a count or (rows, columns)"),
        ({"shape": 2.5}, "the shape must be"),
        ({"neighbours": 6}, "4 or 8 in a grid"),
        ({"edges": "open"}, 'edges must be "closed" or "wrap"'),
        ({"quantum": 0}, "the quantum must be above 0"),
        ({"mask": [[True]]}, "the mask has shape (1, 1), and the space (2, 2)"),
        ({"cell": lambda *at: None}, "the cell at [0, 0] is None"),
        ({"cell": lambda *at: Beacon("northeast", 1)}, "Beacon[0, 0] has no output port"),
        ({"cell": lambda *at: Beacon("east", math.nan), "quantum": 1}, "Beacon[0, 0] sends [nan]"),
    ],
)
def test_invalid_arguments_are_refused(options, text):
    with pytest.raises(SimulationError, match=re.escape(text)):
        simulate(CellSpace(**{"shape": (2, 2), "cell": lambda *at: Beacon(), **options}))


def test_there_is_no_cell_under_the_mask():
    space = CellSpace(3, lambda _: Beacon(), mask=[True, False, True])

    assert [index for index, _ in space.items()] == [(0,), (2,)]
    assert space.neighbours(0) == {}
    with pytest.raises(IndexError, match=r"no cell at \[1\]"):
        space[1]
