"""The Parallel DEVS simulator. Its cost follows the active models, however many are passive."""

from collections import Counter
from collections.abc import Iterable, Mapping, Sized
from functools import partial
from heapq import heappop, heappush
from math import inf
from typing import Any

from calibrant.errors import listing
from calibrant.sim.devs.errors import SimulationError, unknown_port
from calibrant.sim.devs.flattening import Endpoint, FlatModel, Routes, Sender
from calibrant.sim.devs.models import Bags, declared_ports, is_stub
from calibrant.sim.devs.tracing import Trace

_MAX_REPEATS = 100  # heuristic: recurrences of one imminent set that show a zero-time loop
_MAX_STALE_TIMES = 64  # heuristic: cancelled times that the heap may hold, beyond half of it


class Kernel:
    """The clock and the event calendar of a flattened model.

    In a step, every imminent model sends its output; then each that is imminent or has input
    makes one transition. A time advance of zero leads to another step at the same time.
    """

    def __init__(
        self, flat: FlatModel, start: float, zero_time_limit: float, trace: Trace | None
    ) -> None:
        self.time = start
        self._models = trace.models(flat) if trace else flat.models
        self._flat, self._zero_time_limit, self._trace = flat, zero_time_limit, trace
        count = len(self._models)
        self._senders: list[Sender | None] = [None] * count
        self._last_times, self._next_times = [start] * count, [inf] * count
        self._imminent: list[int] = []  # due now
        self._calendar: dict[float, set[int]] = {}  # due later
        self._times: list[float] = []  # a heap of the calendar's times, and of some cancelled ones
        self._steps = self._events = 0  # since the clock last moved
        self._repeats = Counter[int]()  # of each imminent set, beyond the limit
        self._in_step = False
        for number, model in enumerate(self._models):
            try:
                advance = model.time_advance()
                if advance != inf:
                    self._next_times[number] = start + self._checked(advance, number)
                    self.schedule(number, self._next_times[number])
            except Exception as error:
                self._locate(error, number)
                raise

    def schedule(self, number: int, time: float) -> None:
        """Put a model on the calendar."""
        self._check_between_steps()
        if time == self.time:
            self._imminent.append(number)
        elif time in self._calendar:
            self._calendar[time].add(number)
        elif time != inf:
            self._calendar[time] = {number}
            heappush(self._times, time)

    def next_time(self) -> float:
        """The time of the next step."""
        if self._imminent:
            return self.time
        while self._times and self._times[0] not in self._calendar:
            heappop(self._times)
        return self._times[0] if self._times else inf

    def wait(self, until: float) -> None:
        """Move the clock to a time before which nothing is due."""
        if until > self.time:
            self.time, self._steps, self._events = until, 0, 0

    def advance(self, until: float, once: bool = False, watched: Sized = ()) -> None:
        """Make the steps up to `until`, or just one, or those up to a time when `watched` grows.

        This is one function, with its state in local names, as a call costs a tenth of an event.
        """
        self._check_between_steps()
        models, senders, last, due = self._models, self._senders, self._last_times, self._next_times
        calendar, times, imminent, now = self._calendar, self._times, self._imminent, self.time
        steps, events, seen = self._steps, self._events, len(watched)
        number = 0
        self._in_step = True
        try:
            while True:
                if imminent:
                    steps += 1
                    events += len(imminent)
                    imminent.sort()
                    if events > self._zero_time_limit:
                        self._check_for_loop(imminent, steps, events)
                else:
                    if not times or times[0] > until or len(watched) > seen:
                        break
                    time = heappop(times)
                    if time not in calendar:
                        continue
                    self.time = now = time
                    imminent = sorted(calendar.pop(now))
                    steps = events = 0

                inboxes: dict[int, Bags | None] = dict.fromkeys(imminent)
                for number in imminent:
                    output, routes = senders[number] or self._sender(number)
                    sent = output()
                    if type(sent) is not dict:
                        if sent is None:
                            continue
                        sent = self._as_bags(sent, number)
                    for port in sent:
                        bag = sent[port]
                        if type(bag) is not list:
                            bag = self._as_bag(bag, number, port)
                        try:
                            ends = routes[port]
                        except KeyError:
                            ends = self._uncoupled(number, port, routes)
                        if bag:
                            for receiver, entry in ends:
                                bags = inboxes.get(receiver)
                                if bags is None:
                                    inboxes[receiver] = {entry: [*bag]}
                                elif entry in bags:
                                    bags[entry] += bag
                                else:
                                    bags[entry] = [*bag]

                imminent = []
                for number, bags in inboxes.items():
                    model = models[number]
                    if bags is None:
                        model.internal()
                    elif (time := due[number]) == now:
                        model.confluent(bags)
                    else:
                        if time != inf:
                            self._cancel(number, time)
                        model.external(now - last[number], bags)
                    last[number] = now
                    advance = model.time_advance()
                    if advance == inf:
                        due[number] = inf
                        continue
                    if advance == 0.0:
                        due[number] = now
                        imminent.append(number)
                        continue
                    if type(advance) is not float or not advance > 0.0:
                        advance = self._checked(advance, number)
                    due[number] = time = now + advance
                    if time == now:  # the advance is lost in rounding
                        imminent.append(number)
                    elif time in calendar:
                        calendar[time].add(number)
                    elif time != inf:
                        calendar[time] = {number}
                        heappush(times, time)
                if once:
                    break
        except Exception as error:
            self._locate(error, number)
            raise
        self._imminent, self._steps, self._events = imminent, steps, events
        self._in_step = False

    def _check_between_steps(self) -> None:
        if self._in_step:
            raise SimulationError(
                f"the simulation is in the middle of a step, at time {self.time:g}. If an error "
                "ended that step, build the model afresh. A model may not drive its own simulation."
            )

    def _cancel(self, number: int, time: float) -> None:
        calendar = self._calendar
        if len(calendar[time]) > 1:
            calendar[time].remove(number)
            return
        del calendar[time]
        if (
            len(self._times) > 2 * len(calendar) + _MAX_STALE_TIMES
        ):  # as when a timer is often reset
            self._times[:] = sorted(calendar)

    def _sender(self, number: int) -> Sender:
        output, routes = self._flat.sender(number)
        if self._trace:
            output = partial(self._trace.output, self._flat.names[number], output)
        sender = self._senders[number] = output, routes
        return sender

    def _uncoupled(self, number: int, port: str, routes: Routes) -> list[Endpoint]:
        known = declared_ports(self._flat.models[number], "outputs")
        if port not in known:
            name = self._flat.title(number)
            raise unknown_port(
                name, "outputs", port, list(dict.fromkeys([*known, *routes]))
            ) from None
        return routes.setdefault(port, [])

    def _checked(self, advance: Any, number: int) -> float:
        if advance is None and is_stub(self._flat.models[number].time_advance):
            return inf
        try:
            if advance >= 0:
                return float(advance)
        except (TypeError, ValueError):
            pass
        raise self._model_error(
            number,
            f"its time advance is {advance if isinstance(advance, float) else repr(advance)}. "
            "Return a number from 0 up, or math.inf to wait for input.",
        )

    def _as_bags(self, sent: object, number: int) -> Mapping[str, Any]:
        if isinstance(sent, Mapping):
            return sent
        raise self._model_error(
            number, f'its output is {repr(sent)[:60]}. Return {{"port": [values]}}, or nothing.'
        )

    def _as_bag(self, bag: object, number: int, port: str) -> list[Any]:
        if isinstance(bag, Iterable) and not isinstance(bag, str | bytes | Mapping):
            return list(bag)
        raise self._model_error(
            number, f'it sends {repr(bag)[:60]} on "{port}". Put what it sends in a list.'
        )

    def _check_for_loop(self, imminent: list[int], steps: int, events: int) -> None:
        """Without feedback, a cascade has at most a step a model, and no two of them alike."""
        if events - len(imminent) <= self._zero_time_limit:
            self._repeats.clear()
        self._repeats[due := hash(tuple(imminent))] += 1
        if steps <= len(self._models) and self._repeats[due] <= _MAX_REPEATS:
            return
        names = listing(self._flat.title(number) for number in imminent)
        raise SimulationError(
            f"an endless zero-time loop: the clock has stood at {self.time:g} for {events:,} "
            f"events, with {names} still due. Give a model in the loop a time advance above 0, "
            "or raise zero_time_limit if the loop does end."
        )

    def _model_error(self, number: int, text: str) -> SimulationError:
        return SimulationError(f"{self._flat.title(number)}, at time {self.time:g}: {text}")

    def _locate(self, error: Exception, number: int) -> None:
        """An error in the user's code keeps its type and traceback, and gains the place."""
        if not isinstance(error, SimulationError):
            error.add_note(f"In {self._flat.title(number)}, at time {self.time:g}.")
