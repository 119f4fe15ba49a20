"""Constraint slack: the signed amount by which each inequality holds."""

import ast
import functools
from collections.abc import Callable, Mapping
from typing import Any, TypeAlias

import numpy as np

from calibrant.problem.expression import Expression, syntax_tree

SlackFunction: TypeAlias = Callable[[Mapping[str, Any]], list[float]]


@functools.lru_cache(maxsize=1024)
def slack_function(condition: str) -> SlackFunction:
    """A function from the values to each inequality's slack, which is positive where it holds.

    A condition that is only true or false, such as `mixing == "even"`, gives 1 or -1.
    """
    return _compile(syntax_tree(condition))


def _compile(node: ast.expr) -> SlackFunction:
    match node:
        case ast.BoolOp(op, operands):
            parts = list(map(_compile, operands))
            if isinstance(op, ast.And):
                return lambda values: [slack for part in parts for slack in part(values)]
            return lambda values: [max(min(part(values)) for part in parts)]
        case ast.UnaryOp(ast.Not(), operand):
            inner = _compile(operand)
            return lambda values: [-min(inner(values))]
        case ast.Compare(left, ops, rest) if len(ops) > 1:
            links = zip([left, *rest], ops, rest, strict=False)
            return _compile(
                ast.BoolOp(ast.And(), [ast.Compare(a, [op], [b]) for a, op, b in links])
            )
        case ast.Compare(low, [ast.Lt() | ast.LtE()], [high]) | ast.Compare(
            high, [ast.Gt() | ast.GtE()], [low]
        ):
            above, below = Expression(ast.unparse(high)), Expression(ast.unparse(low))
            return lambda values: [_difference(above(values), below(values))]
    holds = Expression(ast.unparse(node))
    return lambda values: [1.0 if np.all(holds(values)) else -1.0]


def _difference(high: Any, low: Any) -> float:
    if isinstance(high, str) or isinstance(low, str):
        return 1.0 if str(high) >= str(low) else -1.0
    slack = high - low
    return float(slack.min() if isinstance(slack, np.ndarray) else slack)
