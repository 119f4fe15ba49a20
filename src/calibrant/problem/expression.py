"""Arithmetic expressions over parameters, compiled from the syntax tree without `eval`."""

import ast
import functools
import math
import operator
import re
from collections.abc import Callable, Iterable, Mapping
from typing import Any, TypeAlias

import numpy as np

from calibrant.errors import StudyError, listing, suggestion

MAX_DEPTH = 200  # well within Python's recursion limit
MAX_LENGTH = 20_000

_Compiled: TypeAlias = Callable[[Mapping[str, Any]], Any]

_OPERATORS: dict[type[ast.AST], Callable[..., Any]] = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: lambda a, b: _number(a) * _number(b),
    ast.Div: operator.truediv,
    ast.FloorDiv: operator.floordiv,
    ast.Mod: lambda a, b: _number(a) % b,
    ast.Pow: math.pow,  # in floating point, so that 9**9**9 overflows at once
    ast.USub: operator.neg,
    ast.UAdd: operator.pos,
    ast.Not: operator.not_,
    ast.Lt: operator.lt,
    ast.LtE: operator.le,
    ast.Gt: operator.gt,
    ast.GtE: operator.ge,
    ast.Eq: operator.eq,
    ast.NotEq: operator.ne,
}
_FROM_MATH = "sqrt exp log log10 log2 sin cos tan asin acos atan atan2 sinh cosh tanh floor ceil"
FUNCTIONS: dict[str, Callable[..., Any]] = {
    "abs": abs,
    "min": min,
    "max": max,
    "round": round,
    **{name: getattr(math, name) for name in _FROM_MATH.split()},
    "sum": lambda values: np.sum(values).item(),
    "mean": lambda values: np.mean(values).item(),
}


def _extreme(pairwise: np.ufunc) -> Callable[..., Any]:
    """`min` or `max`: over the cells of one array, or cell by cell among several."""
    return lambda *each: (
        functools.reduce(pairwise, each) if each[1:] else pairwise.reduce(each[0], None)
    )


# What takes their place where a value is an array.
_ARRAY_OPERATORS = _OPERATORS | {ast.Pow: np.float_power, ast.Not: np.logical_not}
_ARRAY_FUNCTIONS = FUNCTIONS | {
    "min": _extreme(np.minimum),
    "max": _extreme(np.maximum),
    "round": np.round,
    **{name: getattr(np, name) for name in _FROM_MATH.split()},
}


# A name between backquotes, such as `2p1`, passes Python's parser in hexadecimal.
_QUOTED_OR_TEXT = re.compile(r"""`([^`]+)`|"[^"]*"|'[^']*'""")
_QUOTED = re.compile(r"_quoted_((?:[0-9a-f]{2})+)")


def syntax_tree(text: str) -> ast.expr:
    """An expression as Python parses it."""
    plain = _QUOTED_OR_TEXT.sub(lambda m: f" _quoted_{m[1].encode().hex()}" if m[1] else m[0], text)
    return ast.parse(" ".join(plain.splitlines()).strip(), mode="eval").body


class Expression:
    """A formula such as `beta / gamma` or a condition such as `0 < a <= b and c != "off"`."""

    def __init__(self, text: str) -> None:
        self.text = text
        self.names: set[str] = set()
        if len(text) > MAX_LENGTH:
            raise StudyError(f"the expression is over {MAX_LENGTH:,} characters long. Split it.")
        try:
            tree = syntax_tree(text)
        except (RecursionError, MemoryError):
            raise _too_deep() from None
        except (SyntaxError, ValueError) as error:
            cause = getattr(error, "msg", str(error))
            if "too many nested" in cause:
                raise _too_deep() from None
            raise StudyError(
                f'cannot read the expression "{text}": {cause}. Write arithmetic such as '
                '"a / (b + 1)"; equality is ==, and a name such as `lambda` needs backquotes.'
            ) from None
        self.is_condition = isinstance(tree, ast.Compare | ast.BoolOp) or (
            isinstance(tree, ast.UnaryOp) and isinstance(tree.op, ast.Not)
        )
        self._evaluate = self._compile(tree, depth=1, arrays=False)

    def __reduce__(self) -> tuple[type, tuple[str]]:
        return Expression, (self.text,)

    def __call__(self, values: Mapping[str, Any]) -> Any:
        """Return the value, or NaN where there is none, as on division by zero."""
        for name in self.names:
            if type(values.get(name)) is np.ndarray:
                return self._of_arrays(values)
        try:
            return self._evaluate(values)
        except (ArithmeticError, ValueError):
            return math.nan
        except (TypeError, IndexError) as error:
            raise StudyError(f'cannot evaluate "{self.text}": {error}.') from None

    def _of_arrays(self, values: Mapping[str, Any]) -> Any:
        """Cell by cell. A result that is one number is a plain one."""
        try:
            with np.errstate(all="ignore"):
                found = self._evaluate_arrays(values)
        except ArithmeticError:
            return math.nan
        except (TypeError, ValueError, IndexError) as error:
            raise StudyError(f'cannot evaluate "{self.text}": {str(error).strip()}.') from None
        return found if np.ndim(found) else np.asarray(found).item()

    @functools.cached_property
    def _evaluate_arrays(self) -> _Compiled:
        return self._compile(syntax_tree(self.text), depth=1, arrays=True)

    def check_names(self, known: Mapping[str, object]) -> None:
        """Refuse a name that is neither in `known` nor pi."""
        for name in sorted(self.names - known.keys() - {"pi"}):
            raise StudyError(
                f'"{self.text}" uses "{name}", which is not a parameter. '
                f"There are: {listing(known)}.{suggestion(name, known)}"
            )

    def _compile(self, node: ast.expr, depth: int, arrays: bool) -> _Compiled:
        if depth > MAX_DEPTH:
            raise _too_deep()

        def part(child: ast.expr) -> _Compiled:
            return self._compile(child, depth + 1, arrays)

        operators = _ARRAY_OPERATORS if arrays else _OPERATORS
        every, some = (_every_cell, _some_cell) if arrays else (all, any)
        match node:
            case ast.Constant(value=int() | float() | str() as constant):
                return lambda _: constant
            case ast.Name(id=name):
                if quoted := _QUOTED.fullmatch(name):
                    name = bytes.fromhex(quoted[1]).decode(errors="replace")
                self.names.add(name)
                if name == "pi":
                    return lambda values: values.get("pi", math.pi)
                return operator.itemgetter(name)
            case ast.BinOp(op=ast.BitXor()):
                raise StudyError(f'"{self.text}" uses ^. Write a power as **.')
            case ast.BinOp(left, op, right) if type(op) in _OPERATORS:
                binary, a, b = operators[type(op)], part(left), part(right)
                return lambda values: binary(a(values), b(values))
            case ast.UnaryOp(op, operand) if type(op) in _OPERATORS:
                unary, a = operators[type(op)], part(operand)
                return lambda values: unary(a(values))
            case ast.BoolOp(op, operands):
                join, parts = every if isinstance(op, ast.And) else some, list(map(part, operands))
                return lambda values: join(each(values) for each in parts)
            case ast.Compare(left, ops, rest) if all(type(op) in _OPERATORS for op in ops):
                sides = [part(side) for side in (left, *rest)]
                links = list(zip(map(_OPERATORS.__getitem__, map(type, ops)), sides, sides[1:]))  # noqa: B905
                return lambda values: every(test(a(values), b(values)) for test, a, b in links)
            case ast.IfExp(test, body, orelse):
                holds, a, b = part(test), part(body), part(orelse)
                if arrays:
                    return lambda values: np.where(holds(values), a(values), b(values))
                return lambda values: a(values) if holds(values) else b(values)
            case ast.Call(ast.Name(id=name), arguments, []) if name in FUNCTIONS:
                function = (_ARRAY_FUNCTIONS if arrays else FUNCTIONS)[name]
                parts = list(map(part, arguments))
                if isinstance(function, np.ufunc) and len(parts) != function.nin:
                    raise StudyError(f'in "{self.text}", {name} takes {function.nin} argument(s).')
                return lambda values: function(*(each(values) for each in parts))
            case ast.Subscript(ast.Name() as array, index) if (cells := _index(index)) is not None:
                whole = part(array)
                return lambda values: _array(whole(values))[cells]
        raise StudyError(
            f'"{self.text}" is not plain arithmetic. Use numbers, parameters, + - * / ** // %, '
            f"comparisons, and, or, not, if-else and the functions {listing(FUNCTIONS)}."
        )


def _index(node: ast.expr) -> Any:
    """Whole numbers and slices, as in `k[3, :]`; None for any other subscript."""
    match node:
        case ast.Tuple(items):
            each = tuple(map(_index, items))
            return None if None in each else each
        case ast.Slice(lower, upper, step):
            ends = [end and _index(end) for end in (lower, upper, step)]
            return slice(*ends) if ends.count(None) == [lower, upper, step].count(None) else None
        case ast.Constant(value=int() as number):
            return int(number)
        case ast.UnaryOp(ast.USub(), ast.Constant(value=int() as number)):
            return -number
    return None


def _array(value: Any) -> Any:
    if not isinstance(value, np.ndarray):
        raise TypeError("only an array takes an index")
    return value


def _every_cell(parts: Iterable[Any]) -> Any:
    return functools.reduce(np.logical_and, parts)


def _some_cell(parts: Iterable[Any]) -> Any:
    return functools.reduce(np.logical_or, parts)


def _number(value: Any) -> Any:
    if isinstance(value, str):
        raise TypeError(f'"{value}" is text, not a number')
    return value


def _too_deep() -> StudyError:
    return StudyError(
        f"the expression is nested over {MAX_DEPTH} deep. Split it over several parameters."
    )
