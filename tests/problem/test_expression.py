import contextlib
import math

import pytest
from hypothesis import given
from hypothesis import strategies as st

from calibrant.errors import StudyError
from calibrant.problem.expression import Expression

NUMBERS = st.floats(-100, 100)
FORMULAS = st.recursive(
    st.sampled_from(["a", "b", "2.0", "0.5"]),
    lambda inner: st.one_of(
        st.builds("({} {} {})".format, inner, st.sampled_from([*"+-*/%<>", "//", "<="]), inner),
        st.builds("{}({})".format, st.sampled_from(["-", "abs", "sqrt", "sin"]), inner),
        st.builds("({} if {} else {})".format, inner, inner, inner),
    ),
    max_leaves=12,
)


@given(FORMULAS, NUMBERS, NUMBERS)
def test_agrees_with_python(formula, a, b):
    try:
        expected = eval(formula, {"sqrt": math.sqrt, "sin": math.sin}, {"a": a, "b": b})
    except (ArithmeticError, ValueError):
        expected = math.nan
    assert Expression(formula)({"a": a, "b": b}) == pytest.approx(expected, rel=0, nan_ok=True)


@given(st.text("ab01.+-*/%()<>=, '[]_e\n", max_size=20))
def test_any_text_gives_a_value_or_a_study_error(text):
    with contextlib.suppress(StudyError):
        expression = Expression(text)
        expression.check_names({"a": 1, "b": 1})
        assert isinstance(expression({"a": 1.5, "b": "x"}), int | float | str)


@pytest.mark.parametrize(
    "text", ["__import__('os')", "a.real", "[a][0]", "open('x')", "(lambda: 1)()", "f'{a}'"]
)
def test_refuses_all_but_arithmetic(text):
    with pytest.raises(StudyError, match="not plain arithmetic"):
        Expression(text)


@pytest.mark.parametrize("text", ["(" * 500 + "a" + ")" * 500, "-" * 5000 + "a", "a+" * 300 + "a"])
def test_refuses_deep_nesting(text):
    with pytest.raises(StudyError, match="nested over 200 deep"):
        Expression(text)


def test_a_huge_power_has_no_value_and_takes_no_time():
    assert math.isnan(Expression("9**9**9**9")({}))


def test_conditions_chain_and_compare_text():
    condition = Expression('0 < a <= 2 and not mode == "off"')
    assert [condition({"a": a, "mode": m}) for a, m in [(2, "on"), (3, "on"), (1, "off")]] == [
        True,
        False,
        False,
    ]


def test_any_name_may_stand_between_backquotes():
    expression = Expression("`2k` * `lambda` if mode == '`2k`' else 0")

    assert expression.names == {"2k", "lambda", "mode"}
    assert expression({"2k": 2, "lambda": 3, "mode": "`2k`"}) == 6
