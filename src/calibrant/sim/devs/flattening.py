"""A hierarchy of models, flattened: numbered atomic models, and direct routes between them."""

from bisect import bisect_right
from collections.abc import Callable, Iterator
from functools import cached_property
from types import MethodType
from typing import Any, NamedTuple, TypeAlias

from calibrant.sim.devs.cells import CellSpace
from calibrant.sim.devs.errors import SimulationError
from calibrant.sim.devs.models import (
    Atomic,
    Coupled,
    added_twice,
    declared_ports,
    display_name,
    label,
    not_a_model,
)

# The number of a model and one of its ports. Atomic models count up from OUTSIDE. Coupled model k
# has two numbers: -2k - 1 for its inputs, and -2k - 2 for its outputs.
Endpoint: TypeAlias = tuple[int, str]
Routes: TypeAlias = dict[str, list[Endpoint]]
Sender: TypeAlias = tuple[Callable[[], Any], Routes]

OUTSIDE = 0


class _CoupledScope(NamedTuple):
    """A coupled model, and the number under which each of its components receives."""

    model: Coupled
    numbers: list[int]


class FlatModel:
    """The atomic models of `root`, depth first in the order of adding, after `outside`.

    That model sends what enters `root`, and receives what leaves it.
    """

    def __init__(self, root: Atomic | Coupled, outside: Atomic) -> None:
        if not isinstance(root, Atomic | Coupled):
            raise not_a_model(root)
        self.models = [outside]
        self._scopes: list[_CoupledScope] = []
        self._spaces: list[tuple[int, CellSpace[Any]]] = []
        self._routes: dict[int, Routes] = {}
        self._number(root if isinstance(root, Coupled) else _wrap_atomic(root))
        self._resolve()

    def sender(self, number: int) -> Sender:
        """A model's `output`, and where its ports lead. A grid's routes are made only now."""
        model, routes = self.models[number], self._routes.get(number) or {}
        output: Callable[[], Any] = model.output
        if not callable(output):  # hidden by a state of that name
            output = MethodType(type(model).output, model)
        if self._spaces and (after := bisect_right(self._spaces, number, key=lambda s: s[0])):
            first, space = self._spaces[after - 1]
            if number - first < len(space):
                sides = space._routes(number - first, first)
                routes = sides | {port: sides.get(port, []) + e for port, e in routes.items()}
                output = space._quantized(number - first, output)
        return output, routes

    @cached_property
    def names(self) -> dict[int, str]:
        """The path of each model below the root, by number."""
        names = {OUTSIDE: "outside"}
        for k, (model, numbers) in enumerate(self._scopes):
            path = f"{names[-2 * k - 1]}." if k else ""
            names |= {n: path + text for n, text in zip(numbers, model._labels(), strict=False)}
        return names

    def title(self, number: int) -> str:
        """What a message calls an atomic model."""
        return display_name(self.names[number], self.models[number])

    def _number(self, root: Coupled) -> None:
        models, seen = self.models, {id(root)}
        stack = [self._enter_scope(root)]  # not recursion, as hierarchies may be thousands deep
        while stack:
            components, numbers = stack[-1]
            for component in components:
                if id(component) in seen:
                    raise added_twice(component)
                seen.add(id(component))
                if isinstance(component, Atomic):
                    numbers.append(len(models))
                    models.append(component)
                else:
                    numbers.append(-2 * len(self._scopes) - 1)
                    stack.append(self._enter_scope(component))
                    break
            else:
                stack.pop()

    def _enter_scope(self, model: Coupled) -> tuple[Iterator[Atomic | Coupled], list[int]]:
        scope = _CoupledScope(model, [])
        self._scopes.append(scope)
        if isinstance(model, CellSpace):
            self._spaces.append((len(self.models), model))
        return iter(model._wiring.components), scope.numbers

    def _resolve(self) -> None:
        routes = self._routes
        indirect: dict[Endpoint, None] = {}  # the ports that lead to a coupled model's
        for k, (model, numbers) in enumerate(self._scopes):
            # The last of each list is at the position SELF.
            sources = [n if n > 0 else n - 1 for n in numbers] + [-2 * k - 1 if k else OUTSIDE]
            receivers = [*numbers, -2 * k - 2 if k else OUTSIDE]
            for start, output, end, port in model._wiring.couplings:
                source, receiver = sources[start], receivers[end]
                if source in routes:
                    routes[source].setdefault(output, []).append((receiver, port))
                else:
                    routes[source] = {output: [(receiver, port)]}
                if receiver < 0 <= source:
                    indirect[source, output] = None
        known: dict[Endpoint, list[Endpoint]] = {}
        for source, output in indirect:
            direct: list[Endpoint] = []
            for hop in routes[source][output]:
                if hop[0] >= 0:
                    direct.append(hop)
                    continue
                if hop not in known:
                    known[hop] = self._destinations(hop)
                direct += known[hop]
            routes[source][output] = direct

    def _destinations(self, start: Endpoint) -> list[Endpoint]:
        """The ports of atomic models to which a port leads, once for each path."""
        found: list[Endpoint] = []
        path: dict[Endpoint, None] = {}
        stack = [iter([start])]
        while stack:
            for end in stack[-1]:
                number, port = end
                if number >= 0:
                    found.append(end)
                    continue
                if end in path:
                    model = self._scopes[(-number - 1) // 2].model
                    raise SimulationError(
                        f'the couplings lead from port "{port}" of {label(model)} back to it, '
                        "through no atomic model. Remove one of them."
                    )
                path[end] = None
                stack.append(iter(self._routes.get(number, {}).get(port, ())))
                break
            else:
                stack.pop()
                if path:
                    path.popitem()
        return found


def _wrap_atomic(model: Atomic) -> Coupled:
    """A coupled model that has the ports of its one component."""
    whole = Coupled(declared_ports(model, "inputs"), declared_ports(model, "outputs"))
    whole.add(model)
    for port in whole.inputs:
        whole.connect(whole, port, model, port)
    for port in whole.outputs:
        whole.connect(model, port, whole, port)
    return whole
