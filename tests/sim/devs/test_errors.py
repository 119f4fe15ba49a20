"""Each error names the model at fault."""

import math
import re

import pytest

from calibrant.sim.devs import Atomic, Coupled, Simulation, SimulationError, simulate
from tests.sim.devs.parts import Server, Sink, Ticker, chain, delay


def says(text):
    return pytest.raises(SimulationError, match=re.escape(text))


def test_bad_couplings():
    shop = Coupled(inputs=("job"), name="shop")
    till, sink = shop.add(delay(1), "till"), shop.add(Sink())

    with says('till (Server) has no output port "outt". It has: out. Did you mean "out"?'):
        shop.connect(till, "outt", sink, "in")
    with says('shop (Coupled) has no input port "jo"'):
        shop.connect(shop, "jo", sink, "in")
    with says('"in" is an input port of Sink, but this coupling needs an output port'):
        shop.connect(sink, "in", till, "in")
    with says('"job" is an input port of shop'):
        shop.connect(till, "out", shop, "job")
    with says("Sink is not a component of shop. Add it first"):
        shop.connect(till, "out", Sink(), "in")
    with says("'till' is not a model"):
        shop.connect("till", "out", sink, "in")


def test_a_class_is_not_a_model():
    with says("Sink is a class. Give a model: Sink(...)"):
        Coupled().add(Sink)
    with says("Sink is a class"):
        simulate(Sink)


def test_a_model_has_one_place():
    outer, inner, sink = Coupled(name="outer"), Coupled(), Sink()
    outer.add(inner).add(sink)

    with says("Sink is added twice"):
        inner.add(sink)
    with says("outer (Coupled) is added twice, or to itself"):
        outer.add(outer)
    outer.add(sink)
    with says("Sink is added twice"):
        simulate(outer)


def test_a_loop_of_bare_couplings():
    wire = Coupled(("in",), ("out",), "wire")
    wire.connect(wire, "in", wire, "out")
    whole = chain(Ticker(1, "a"), wire)
    whole.connect(wire, "out", wire, "in")

    with says('from port "in" of wire back to it'):
        simulate(whole)


@pytest.mark.parametrize("advance", [-1, -1e-9, -math.inf, math.nan, None, "1"])
def test_a_bad_time_advance_at_the_start_or_later(advance):
    with says(f"Ticker, at time 0: its time advance is {advance!r}. Return a number"):
        simulate(Ticker(advance, "a"))
    with says(f"Server, at time 2: its time advance is {advance!r}"):
        simulate(chain(Ticker(2, "a"), delay(advance)))


@pytest.mark.parametrize("trace", [False, True])
@pytest.mark.parametrize(
    ("sent", "text"),
    [
        ({"put": [1]}, 'Ticker has no output port "put". It has: out.'),
        ({"out": 5}, 'Ticker, at time 1: it sends 5 on "out". Put what it sends in a list.'),
        ({"out": "text"}, "it sends 'text'"),
        ([5], "Ticker, at time 1: its output is [5]"),
    ],
)
def test_a_bad_output(sent, text, trace):
    ticker = Ticker(1, None)
    ticker.output = lambda: sent

    with says(text):
        simulate(chain(ticker, Sink()), trace=trace)


def looping(time):
    first, second = delay(time), delay(time)
    first.name = "ping"
    whole = chain(Ticker(1e6, "ball"), first, second)
    whole.connect(second, "out", first, "in")
    return whole


@pytest.mark.parametrize("time", [0, 1e-20])
def test_an_endless_zero_time_loop(time):
    with says("zero-time loop: the clock has stood at 1e+06 for 101 events, with ping (Server)"):
        simulate(looping(time), until=2e6, zero_time_limit=100)


def test_a_loop_in_a_large_model_is_found_long_before_a_step_for_each_component():
    whole = looping(0)
    for _ in range(5000):
        whole.add(Atomic())

    with pytest.raises(SimulationError, match=r"for \d{3} events"):
        simulate(whole, zero_time_limit=100)


def test_steps_count_toward_the_zero_time_limit():
    simulation = Simulation(looping(0), zero_time_limit=10)

    with says("zero-time loop"):
        [simulation.step() for _ in range(20)]


def test_a_long_cascade_or_a_loop_that_takes_time_is_not_endless():
    sink = Sink()
    simulate(chain(Ticker(1, "a"), *[delay(0) for _ in range(50)], sink), zero_time_limit=10)

    assert sink.got == [(1, {"in": ["a"]})]
    assert simulate(looping(1), until=1e6 + 50, zero_time_limit=10).next_time == 1e6 + 51


def test_an_error_in_a_transition_keeps_its_type_and_gains_the_place():
    simulation = Simulation(chain(Ticker(2, "a"), Server(lambda: {}["rate"])))

    with pytest.raises(KeyError) as caught:
        simulation.run()

    assert caught.value.__notes__ == ["In Server, at time 2."]
    with says("is in the middle of a step, at time 2"):
        simulation.run()


def test_bad_driving():
    simulation = simulate(delay(1), until=5)

    with says('Server has no input port "job". It has: in.'):
        simulation.inject("job", 1)
    with says("is at time 4. Give a finite time from 5 on"):
        simulation.inject("in", 1, at=4)
    with says("until is 4, but the clock stands at 5"):
        simulation.run(4)
    with says("until is nan"):
        simulation.run(math.nan)
    with says('Atomic has no output port "end". List it'):
        simulate(Atomic(), stop="end")
    with says("trace=True"):
        _ = simulation.trace
