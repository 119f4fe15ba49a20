"""Tell an output whose key turns back, as in a hysteresis loop, from rows that are out of order."""

import numpy as np
from numpy.typing import NDArray

from calibrant.errors import ShortOutputError
from calibrant.problem.pairing.keys import format_key, positions
from calibrant.series import Array, Key, Rows, group_codes

# Heuristics.
_MAX_TURNS = 0.5  # the share of rows at which a key may turn, and still be a path
_MIN_SHUFFLED = 8  # inner rows: fewer may turn as often as shuffled rows do, and be a loop


def turning_row(keys: tuple[Key, ...], axis: int) -> int | None:
    """The row after which the axis runs back over ground that it has covered, as in a loop.

    None also for shuffled rows, which turn at two in three, and for blocks that do not overlap.
    """
    order, groups, along, moves, is_turn = _turns(keys, axis)
    if not is_turn.any() or is_turn.mean() > _MAX_TURNS:
        return None
    # Where blocks do not overlap, nearly all neighbours in the file are neighbours when sorted.
    rank = group_codes((groups, along), along.size)
    leaps = np.abs(np.diff(rank)[moves]) > 1
    is_blocks = (
        np.unique(np.sign(np.diff(along)[moves][~leaps])).size == 1
        and not (leaps[1:] & leaps[:-1]).any()
    )
    if is_blocks and _are_apart(rank, moves[leaps] + 1):
        return None
    return int(order[moves[1:][is_turn][0]])


def possible_turn(keys: tuple[Key, ...], axis: int) -> int | None:
    """The first row after which the axis turns, where `turning_row` cannot rule out a loop.

    The rows are then too few to tell from shuffled ones, or they zigzag as a cyclic load does.
    """
    order, _, _, moves, is_turn = _turns(keys, axis)
    if not is_turn.any() or is_turn.mean() <= _MAX_TURNS:
        return None
    is_shuffled = is_turn.size >= _MIN_SHUFFLED and not is_turn.all()
    return None if is_shuffled else int(order[moves[1:][is_turn][0]])


def _turns(keys: tuple[Key, ...], axis: int) -> tuple[Rows, Rows, Array, Rows, NDArray[np.bool_]]:
    """The rows by series, with their series and axis; the steps that move, and which reverse."""
    groups = group_codes(keys[:axis] + keys[axis + 1 :], keys[0].size)
    order = np.argsort(groups, kind="stable")
    along, groups = positions(keys[axis])[order], groups[order]
    steps = np.diff(along)
    moves = np.flatnonzero((steps != 0) & (np.diff(groups) == 0))
    is_turn = (np.diff(np.sign(steps[moves])) != 0) & (np.diff(groups[moves]) == 0)
    return order, groups, along, moves, is_turn


def _are_apart(rank: Rows, starts: Rows) -> bool:
    """Whether the blocks that begin at these rows each hold several, and share no rank."""
    sizes = np.diff([0, *starts, rank.size])
    return bool(sizes.min() > 1 and np.unique(rank).size == rank.size)


def check_order(keys: tuple[Key, ...], axis: int) -> None:
    """Refuse an output whose key turns back, as sorting it would mix its branches."""
    steps = np.diff(positions(keys[axis]))
    if (steps >= 0).all() or (turn := turning_row(keys, axis)) is None:
        return
    raise ShortOutputError(
        f"the simulated key turns back at {format_key(keys, turn)}, so it has several values for "
        "one key. Use a key that runs one way, such as time or the step's number, add a key column "
        "for the branch, or pick one branch with `where`."
    )
