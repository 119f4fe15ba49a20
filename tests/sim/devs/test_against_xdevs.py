"""Random hierarchies make the same transitions here as in xdevs."""

import math

import xdevs.models
import xdevs.sim
from hypothesis import given, settings
from hypothesis import strategies as st

from calibrant.sim.devs import Atomic, Coupled, simulate

INPUTS, OUTPUTS = ("a", "b"), ("x", "y")
# Halves add up exactly, so that many events coincide.
ADVANCES = st.lists(st.sampled_from([0, 0, 0.5, 1, 1, 2, math.inf]), min_size=1, max_size=4)


class Behaviour(Atomic):
    """Its state is a digest of all that has happened to it, which decides what it does next."""

    inputs, outputs = INPUTS, OUTPUTS

    def __init__(self, advances, number):
        self.advances, self.digest, self.log = advances, number, []
        self.clock = 0.0
        self.advance = advances[0]

    def time_advance(self):
        return self.advance

    def output(self):
        return {"x": [self.digest] * (self.digest % 3), "y": [self.digest + 1]}

    def internal(self):
        self.change("internal", self.advance, {})

    def external(self, elapsed, inputs):
        self.change("external", elapsed, inputs)

    def confluent(self, inputs):
        self.change("confluent", self.advance, inputs)

    def change(self, kind, elapsed, inputs):
        self.clock += elapsed
        bags = {port: sorted(bag) for port, bag in inputs.items()}
        self.log.append((self.clock, kind, bags))
        self.digest = (self.digest * 31 + sum(map(sum, bags.values())) + len(kind)) % 1009
        tired = len(self.log) >= 12
        self.advance = math.inf if tired else self.advances[self.digest % len(self.advances)]


class Wrapped(xdevs.models.Atomic):
    def __init__(self, behaviour):
        super().__init__()
        self.behaviour = behaviour

    def initialize(self):
        pass

    def exit(self):
        pass

    def ta(self):
        return self.behaviour.time_advance()

    def lambdaf(self):
        for port, bag in self.behaviour.output().items():
            self.get_out_port(port).extend(bag)

    def deltint(self):
        self.behaviour.internal()

    def deltext(self, e):
        self.behaviour.external(e, self.bags())

    def deltcon(self):
        self.behaviour.confluent(self.bags())

    def bags(self):
        return {port.name: list(port.values) for port in self.in_ports if port}


@st.composite
def hierarchies(draw, depth=2):
    """Components, and couplings as (source, port, receiver, port), with -1 for the whole."""
    part = ADVANCES | hierarchies(depth - 1) if depth else ADVANCES
    parts = draw(st.lists(part, min_size=2, max_size=3))
    ends = [(position, port) for position in range(-1, len(parts)) for port in (0, 1)]
    # xdevs has no coupling from the whole's input straight to its output.
    possible = [(*a, *b) for a in ends for b in ends if max(a[0], b[0]) >= 0]
    return parts, draw(st.lists(st.sampled_from(possible), min_size=4, max_size=10))


def port_names(source, output, receiver, entry):
    return (INPUTS if source < 0 else OUTPUTS)[output], (OUTPUTS if receiver < 0 else INPUTS)[entry]


def ours(plan, behaviours):
    if isinstance(plan, list):
        behaviours.append(Behaviour(plan, len(behaviours)))
        return behaviours[-1]
    whole = Coupled(INPUTS, OUTPUTS)
    parts = [*(whole.add(ours(part, behaviours)) for part in plan[0]), whole]
    for coupling in plan[1]:
        output, entry = port_names(*coupling)
        whole.connect(parts[coupling[0]], output, parts[coupling[2]], entry)
    return whole


def theirs(plan, behaviours):
    atomic = isinstance(plan, list)
    whole = Wrapped(ours(plan, behaviours)) if atomic else xdevs.models.Coupled()
    for entry, output in zip(INPUTS, OUTPUTS, strict=True):
        whole.add_in_port(xdevs.models.Port(int, entry))
        whole.add_out_port(xdevs.models.Port(int, output))
    if not atomic:
        parts = [theirs(part, behaviours) for part in plan[0]]
        for part in parts:
            whole.add_component(part)
        ports = [{p.name: p for p in [*m.in_ports, *m.out_ports]} for m in [*parts, whole]]
        for coupling in plan[1]:
            output, entry = port_names(*coupling)
            whole.add_coupling(ports[coupling[0]][output], ports[coupling[2]][entry])
    return whole


@settings(max_examples=100)
@given(hierarchies())
def test_every_model_has_the_same_history(plan):
    here, there = [], []

    simulate(ours(plan, here))
    coordinator = xdevs.sim.Coordinator(theirs(plan, there))
    coordinator.initialize()
    coordinator.simulate_time()

    assert [behaviour.log for behaviour in here] == [behaviour.log for behaviour in there]
