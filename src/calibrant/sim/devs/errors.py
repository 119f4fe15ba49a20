"""What can be wrong with a DEVS model."""

from collections.abc import Sequence

from calibrant.errors import CalibrantError, listing, suggestion


class SimulationError(CalibrantError, ValueError):
    """An error in a DEVS model or its couplings. The message names the model."""


def unknown_port(model: str, side: str, port: object, known: Sequence[str]) -> SimulationError:
    """`side` is "inputs" or "outputs"."""
    remedy = f"It has: {listing(known)}." if known else f"List it in the model's {side}."
    return SimulationError(
        f'{model} has no {side[:-1]} port "{port}". {remedy}{suggestion(str(port), known)}'
    )
