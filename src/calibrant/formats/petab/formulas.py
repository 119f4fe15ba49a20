"""PEtab's formulas, parsed by its own grammar and written as an `Expression`.

SymPy only holds the tree. Its parser and `lambdify`, which both use `eval`, are never called.
"""

import keyword
import math
from collections.abc import Sequence
from typing import Any

import sympy
from petab.v1.math import sympify_petab

from calibrant.errors import StudyError
from calibrant.formats.petab.rows import IDENTIFIER, TableRow

_SAME = "exp log sin cos tan asin acos atan sinh cosh tanh"
_FORMS = {
    **{getattr(sympy, name): f"{name}({{0}})" for name in _SAME.split()},
    sympy.Abs: "abs({0})",
    sympy.sign: "(1 if {0} > 0 else -1 if {0} < 0 else 0 * {0})",
    sympy.sec: "(1 / cos({0}))",
    sympy.csc: "(1 / sin({0}))",
    sympy.cot: "(1 / tan({0}))",
    sympy.sech: "(1 / cosh({0}))",
    sympy.csch: "(1 / sinh({0}))",
    sympy.coth: "(1 / tanh({0}))",
    sympy.asec: "acos(1 / {0})",
    sympy.acsc: "asin(1 / {0})",
    sympy.acot: "atan(1 / {0})",
    sympy.asinh: "((1 if {0} > 0 else -1) * log(abs({0}) + sqrt({0} ** 2 + 1)))",
    sympy.acosh: "log({0} + sqrt({0} ** 2 - 1))",
    sympy.atanh: "(log((1 + {0}) / (1 - {0})) / 2)",
    sympy.asech: "log((1 + sqrt(1 - {0} ** 2)) / {0})",
    sympy.acsch: "log(1 / {0} + sqrt(1 / {0} ** 2 + 1))",
    sympy.acoth: "(log(({0} + 1) / ({0} - 1)) / 2)",
    sympy.Pow: "({0} ** {1})",
    sympy.Not: "(not {0})",
    sympy.ITE: "({1} if {0} else {2})",
}
_JOINERS = {sympy.Add: " + ", sympy.Mul: " * ", sympy.And: " and ", sympy.Or: " or "}
_MAX_CHAIN = 20  # operands in a row; an `Expression` counts each as a level of nesting


def in_grammar(formula: str) -> str:
    """Version 1 fixed no grammar, and many problems write a power as in Python."""
    return formula.replace("**", "^")


def parse(row: TableRow, column: str) -> Any:
    """A cell's formula, as a SymPy tree."""
    if not row[column]:
        raise row.error(f"{column} is empty. Give a formula or a number.")
    try:
        tree = sympify_petab(in_grammar(row[column]))
        written(tree)
    except (ValueError, TypeError, AssertionError, ArithmeticError, RecursionError) as error:
        cause = str(error).rpartition("': ")[2].strip(" .")[:200]
        raise row.error(f'cannot read the {column} "{row[column][:200]}": {cause}.') from None
    return tree


def symbol(name: str) -> Any:
    """The symbol that a name stands for in a tree."""
    return sympy.Symbol(name, real=True)


def names_in(tree: Any) -> list[str]:
    """The names of a tree's symbols, sorted."""
    return sorted(each.name for each in tree.free_symbols)


def quoted(name: str) -> str:
    """A name as an `Expression` writes it."""
    return name if IDENTIFIER.fullmatch(name) and not keyword.iskeyword(name) else f"`{name}`"


def written(tree: Any) -> str:
    """The text of an `Expression` with the tree's value."""
    if tree.is_Symbol:
        return quoted(tree.name)
    if tree in (sympy.true, sympy.false):
        return str(bool(tree))
    if tree.is_Atom:
        if not (tree.is_real and math.isfinite(value := float(tree))):
            raise StudyError("a part of it is not a finite real number")
        return f"({value!r})" if value < 0 else repr(value)
    if tree.func is sympy.Piecewise:
        pieces = (f"{written(value)} if {written(test)} else " for value, test in tree.args)
        return f"({''.join(pieces)}log(-1.0))"  # NaN, where no piece holds
    parts = [written(each) for each in tree.args]
    if tree.is_Relational:
        return f"({parts[0]} {tree.rel_op} {parts[1]})"
    if tree.func in _JOINERS:
        return _joined(_JOINERS[tree.func], parts)
    if tree.func in (sympy.Min, sympy.Max):
        return f"{'min' if tree.func is sympy.Min else 'max'}({', '.join(parts)})"
    if tree.func not in _FORMS:
        raise StudyError(f"the function {tree.func.__name__} is not supported")
    return _FORMS[tree.func].format(*parts)


def _joined(operator: str, parts: Sequence[str]) -> str:
    if len(parts) > _MAX_CHAIN:
        half = len(parts) // 2
        parts = [_joined(operator, parts[:half]), _joined(operator, parts[half:])]
    return f"({operator.join(parts)})"
