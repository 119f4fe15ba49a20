"""The formalism, and driving a simulation."""

import copy
import math
import subprocess
import sys
import tracemalloc
from dataclasses import dataclass, field

import numpy as np
import pytest

from benchmarks.devs import devstone
from calibrant.sim.devs import Atomic, Coupled, Simulation, simulate
from tests.sim.devs.parts import Server, Sink, Ticker, chain, delay


class Timer(Atomic):
    """Rings a period after its last transition, and logs each."""

    inputs, outputs = ("in",), ("out",)

    def __init__(self, period):
        self.period, self.log = period, []

    def time_advance(self):
        return self.period

    def output(self):
        return {"out": ["ring"]}

    def internal(self):
        self.log.append("internal")

    def external(self, elapsed, inputs):
        self.log.append((elapsed, inputs["in"]))


def test_a_sketch_with_unwritten_methods_waits():
    class Sketch(Atomic):
        inputs, outputs = ("job",), ("done",)

        def time_advance(self): ...
        def output(self): ...
        def internal(self): ...
        def external(self, elapsed, inputs): ...

    shop = Coupled(inputs=("job",), outputs=("done",))
    shop.connect(shop, "job", shop.add(Sketch()), "job")

    assert simulate(shop, until=100.0).time == 100
    assert simulate(shop, inputs=[(1, "job", "a"), (2, "job", "b")]).time == 2


def test_events_at_until_happen_with_all_that_follows_in_zero_time():
    sink = Sink()
    simulation = simulate(chain(Ticker(5, "a", "b"), delay(0), delay(0), sink), until=5)

    assert sink.got == [(5, {"in": ["a"]})]
    assert (simulation.time, simulation.next_time) == (5, 10)


def test_the_clock_ends_at_until_or_else_at_the_last_event():
    assert simulate(Ticker(2, "a"), until=7).time == 7
    assert simulate(Ticker(2, "a")).time == 2
    assert simulate(Ticker(2, "a"), until=math.inf, start=-10).time == -8
    assert simulate(Coupled()).next_time == math.inf


def test_a_confluent_transition_is_internal_then_external_unless_overridden():
    class Eager(Timer):
        def confluent(self, inputs):
            self.log.append(inputs)

    usual, eager = Timer(2), Eager(2)
    for timer in (usual, eager):
        simulate(timer, until=3, inputs=[(2, "in", "a"), (2.5, "in", "b")])

    assert usual.log == ["internal", (0, ["a"]), (0.5, ["b"])]
    assert eager.log == [{"in": ["a"]}, (0.5, ["b"])]


def test_simultaneous_values_share_a_bag_in_the_order_of_adding():
    whole = Coupled()
    # They are scheduled, and coupled, in other orders.
    tickers = [whole.add(Ticker(6 / n, *[name] * n)) for n, name in ((3, "a"), (1, "b"), (2, "c"))]
    sink = whole.add(Sink())
    for ticker in reversed(tickers):
        whole.connect(ticker, "out", sink, "in")

    simulate(whole)

    assert sink.got[-1] == (6, {"in": ["a", "b", "c"]})


def test_each_receiver_may_change_its_bag():
    class Sender(Ticker):
        def output(self):
            return {"out": self.bag}

    class Vandal(Sink):
        def external(self, elapsed, inputs):
            self.got += [inputs["in"].pop(), inputs.pop("other")]

    whole = Coupled()
    sender = whole.add(Sender(1, None))
    sender.bag = [1, 2]
    vandals = [whole.add(Vandal()) for _ in range(3)]
    for vandal in vandals:
        whole.connect(sender, "out", vandal, "in")
        whole.connect(sender, "out", vandal, "other")

    simulate(whole)

    assert [vandal.got for vandal in vandals] == [[2, [1, 2]]] * 3
    assert sender.bag == [1, 2]


@pytest.mark.parametrize("trace", [False, True])
@pytest.mark.parametrize(
    ("make", "bags"),
    [
        (lambda: None, []),
        (dict, []),
        (lambda: {"out": []}, []),
        (lambda: {"out": (1, 2)}, [[1, 2]]),
        (lambda: {"out": np.array([1, 2])}, [[1, 2]]),
        (lambda: {"out": (n for n in (1, 2))}, [[1, 2]]),
        (lambda: {"out": [None]}, [[None]]),
    ],
)
def test_an_output_is_nothing_or_any_kind_of_bag(make, bags, trace):
    ticker, sink = Ticker(1, None), Sink()
    ticker.output = make

    simulate(chain(ticker, sink), trace=trace)

    assert [inputs["in"] for _, inputs in sink.got] == bags


def test_a_model_may_be_coupled_to_itself():
    whole = Coupled()
    timer = whole.add(Timer(1))
    whole.connect(timer, "out", timer, "in")

    simulate(whole, until=1)

    assert timer.log == ["internal", (0, ["ring"])]


def test_a_value_arrives_once_for_each_path_and_a_repeated_coupling_is_one_path():
    wire = Coupled(inputs=["in"], outputs=["out"])
    wire.connect(wire, "in", wire, "out")
    ticker, sink = Ticker(1, "a"), Sink()
    whole = chain(ticker, wire, sink)
    whole.connect(ticker, "out", sink, "in")
    whole.connect(ticker, "out", sink, "in")

    simulate(whole)

    assert sink.got == [(1, {"in": ["a", "a"]})]
    assert simulate(wire, inputs=[(3, "in", "b")]).outputs == {"out": [(3, "b")]}


def test_a_hierarchy_may_be_deeper_than_the_stack():
    level = delay(1)
    for _ in range(3000):
        inner, level = level, Coupled(("in",), ("out",))
        level.connect(level, "in", level.add(inner), "in")
        level.connect(inner, "out", level, "out")

    assert simulate(level, inputs=[(1, "in", "a")]).outputs == {"out": [(2, "a")]}


@pytest.mark.parametrize("kind", ["LI", "HI", "HO", "HOmod"])
def test_devstone_makes_as_many_transitions_as_in_xdevs_and_in_theory(kind):
    assert devstone.ours(kind, 5, 4) == devstone.theirs(kind, 5, 4)
    assert devstone.ours(kind, 5, 4) == (devstone.expected(kind, 5, 4),) * 2


def test_equal_dataclasses_are_separate_models_and_keep_their_attributes():
    @dataclass(slots=True)
    class Tank(Atomic):
        name: str
        time: float = 0.0
        parent: list = field(default_factory=list)
        inputs = "in"

        def external(self, elapsed, inputs):
            self.parent += inputs["in"]

    @dataclass
    class Farm(Coupled):
        parts: int
        inputs = ("in",)

        def __post_init__(self):
            self.models = [self.add(Tank("tank")) for _ in range(self.parts)]
            self.connect(self, "in", self.models[1], "in")

    farm = Farm(2)
    simulate(farm, inputs=[(1, "in", "rain")])

    assert farm.models == [Tank("tank"), Tank("tank", 0.0, ["rain"])]


def test_a_state_may_be_called_inputs_outputs_or_output():
    class Logger(Server):
        def __init__(self):
            super().__init__(lambda: 1)
            self.inputs, self.outputs, self.output = [], [], 0.0

    sink = Sink()
    simulate(chain(Ticker(1, "a"), Logger(), sink))

    assert sink.got == [(2, {"in": ["a"]})]


def test_a_copy_of_a_coupled_model_can_be_extended():
    whole = Coupled(outputs=("out",))
    whole.ticker = whole.add(Ticker(1, "a"))

    twin = copy.deepcopy(whole)
    twin.connect(twin.ticker, "out", twin, "out")

    assert simulate(twin).outputs == {"out": [(1, "a")]}
    assert simulate(whole).outputs == {"out": []}


def test_a_copy_of_a_simulation_goes_its_own_way():
    simulation = simulate(Timer(2), until=3, trace=True)

    twin = copy.deepcopy(simulation)
    twin.inject("in", "reset")

    assert twin.run(6).outputs == {"out": [(2, "ring"), (5, "ring")]}
    assert simulation.run(6).outputs == {"out": [(2, "ring"), (4, "ring"), (6, "ring")]}
    assert twin.trace["time"].unique().tolist() == [2, 3, 5]


def test_a_narrow_float_does_not_narrow_the_clock():
    assert simulate(Ticker(np.float32(0.25), "a"), start=1e9).time == 1e9 + 0.25


def test_steps_return_what_left_the_model():
    simulation = Simulation(delay(2))
    simulation.inject("in", "a")
    simulation.inject("in", "b", at=1)

    steps = [(simulation.step(), simulation.time) for _ in range(5)]

    assert steps == [({}, 0), ({}, 1), ({"out": ["a"]}, 2), ({"out": ["b"]}, 4), ({}, 4)]


def test_an_input_after_a_pause_sees_the_whole_elapsed_time():
    simulation = simulate(timer := Timer(10), until=4)
    simulation.inject("in", "a")

    assert simulation.run(20).outputs == {"out": [(14, "ring")]}
    assert timer.log[0] == (4, ["a"])


def test_a_simulation_in_pieces_equals_an_unbroken_one():
    def build():
        rng = np.random.default_rng(1)
        return Simulation(chain(Ticker(1, *range(20)), Server(rng.exponential), Sink()), trace=True)

    pieces = build().run(3).run(3).run(7.5)
    pieces.step()

    assert pieces.run().trace.equals(build().run().trace)


def test_it_stops_when_a_value_leaves_the_named_port():
    simulation = simulate(Timer(3), until=100, stop="out")

    assert simulation.time == 3
    assert simulation.run(stop="out").time == 6


def test_a_timer_that_is_often_reset_rings_once_and_leaves_nothing_behind():
    timer = Timer(1e6)
    timer.external = lambda elapsed, inputs: None
    sink = Sink()
    simulation = Simulation(chain(Ticker(1, *range(5000)), timer, sink))

    tracemalloc.start()
    simulation.run(6000)
    held, _ = tracemalloc.get_traced_memory()
    tracemalloc.stop()

    assert held < 50_000
    simulation.run(1.5e6)
    assert sink.got == [(1e6 + 5000, {"in": ["ring"]})]


def test_the_trace_has_each_value_and_each_state_as_it_was():
    shop = Coupled(("in",), ("out",))
    floor = shop.add(Coupled(("in",), ("out",)), "floor")
    floor.add(delay(9))
    server = floor.add(delay(2))
    for outer, inner in ((shop, floor), (floor, server)):
        outer.connect(outer, "in", inner, "in")
        outer.connect(inner, "out", outer, "out")

    trace = simulate(shop, inputs=[(1, "in", "a")], trace=["queue"]).trace

    assert list(trace) == ["time", "model", "event", "port", "value", "queue"]
    assert trace.iloc[:, :5].to_numpy().tolist() == [
        [1, "outside", "output", "in", "a"],
        [1, "floor.Server[1]", "input", "in", "a"],
        [1, "floor.Server[1]", "external", None, None],
        [3, "floor.Server[1]", "output", "out", "a"],
        [3, "floor.Server[1]", "internal", None, None],
        [3, "outside", "input", "out", "a"],
    ]
    assert [list(queue) for queue in trace["queue"].dropna()] == [["a"], []]


def test_importing_needs_no_heavy_package():
    code = "import sys, calibrant.sim.devs; print({'numpy', 'pandas', 'numba'} & set(sys.modules))"

    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "set()"
