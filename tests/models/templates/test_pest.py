"""PEST's templates, and the numbers that fill their fields."""

import json
import math

import pytest
from hypothesis import given
from hypothesis import strategies as st

import calibrant as cb
from calibrant.errors import OutputError
from calibrant.models.templates.fixed_width import format_to_width
from calibrant.models.templates.pest import parse_template
from calibrant.models.templates.rounding import Rounding
from calibrant.models.templates.template import Template

numbers = st.floats(allow_nan=False, allow_infinity=False) | st.floats(-1e6, 1e6)


def template(text, **parameters):
    parameters = parameters or {"a": cb.Parameter(-1e30, 1e30)}
    return Template(text, parse_template(text, parameters))


@pytest.mark.parametrize(
    ("value", "width", "text"),
    [
        (2.5, 12, "2.5"),
        (3.0, 3, "3.0"),
        (12.0, 3, "12."),
        (0.0, 3, "0.0"),
        (-0.5, 3, "-.5"),
        (12.3456789, 6, "12.346"),
        (0.0123456789, 6, ".01235"),
        (0.0123456789, 12, "0.0123456789"),
        (99.9996, 6, "100.0"),
        (123456789.0, 7, "1.235e8"),
        (-1.23456789e-100, 12, "-1.2346e-100"),
        (1e-10, 5, ".1e-9"),
        (1e-10, 4, None),
        (math.inf, 20, None),
    ],
)
def test_a_number_takes_the_spelling_with_the_most_digits(value, width, text):
    assert format_to_width(value, width) == text


@given(numbers, st.integers(3, 30))
def test_a_number_fits_has_a_point_and_is_not_rounded_again(value, width):
    text = format_to_width(value, width)
    if text is None:
        assert width < 9 or abs(value) > 1e308
        return
    assert len(text) <= width
    assert "." in text
    assert format_to_width(float(text), width) == text
    assert float(text) == value or width < 24


@given(numbers, st.integers(3, 24), st.integers(1, 17), st.sampled_from("ef"))
def test_no_ordinary_format_of_that_width_comes_closer(value, width, decimals, kind):
    other = f"{value:.{decimals}{kind}}"
    if len(other) <= width and float(other) and math.isfinite(float(other)):
        assert abs(float(format_to_width(value, width)) - value) <= abs(float(other) - value)


@given(st.floats(-1e300, 1e300), st.integers(10, 30))
def test_a_wide_field_suits_a_strict_parser(value, width):
    assert isinstance(json.loads(format_to_width(value, width)), float)


@given(
    st.floats(1e-3, 1e3),
    st.floats(1.5, 10),
    st.sampled_from([0, 1e-13, 0.5, 1 - 1e-13, 1]),
    st.sampled_from([(1, 0), (-2.5, 0), (1e-3, 0), (3, 0.7)]),
    st.integers(9, 25),
)
def test_rounding_never_leaves_the_bounds(low, ratio, share, conversion, width):
    factor, offset = conversion
    a = cb.Parameter(low, low * ratio, factor=factor, offset=offset)
    value = min(a.min + share * (a.max - a.min), a.max)
    own = template(f"ptf ~\n~{'a':{width - 2}}~", a=a)

    written = Rounding(own.placeholders)({"a": a.for_model(value)})

    assert not written or a.min <= a.from_model(written["a"]) <= a.max
    assert len(own.fill({"a": a.for_model(value)})) == width


def test_all_else_is_copied_and_names_have_no_case():
    own = template("\ufeffPTF $\r\n{{a}} x=$ A   $,$a$\r\n")

    assert own.fill({"a": 1.5}) == "{{a}} x=    1.5,1.5\r\n"


def test_whole_numbers_and_choices_are_written_as_they_are():
    own = template(
        "ptf ~\n~n ~~c   ~", n=cb.Parameter(1, 9, integer=True), c=cb.Parameter(value="up")
    )

    assert own.fill({"n": 3, "c": "up"}) == "   3    up"


def test_a_number_too_small_to_write_is_zero_only_where_the_bounds_hold_zero():
    assert template("ptf ~\n~a~", a=cb.Parameter(-1, 1)).fill({"a": 1e-9}) == "0.0"
    with pytest.raises(OutputError, match="a = 1e-09 does not fit in 3 characters"):
        template("ptf ~\n~a~", a=cb.Parameter(1e-10, 1)).fill({"a": 1e-9})


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("ptf\n", "line 1: .* delimiter"),
        ("ptf a\n", "line 1: .* delimiter"),
        ("ptf ~\n\n~a\n~", 'line 3: a "~" has no partner'),
        ("ptf ~\n~a~\n~  ~", "line 3: a field is empty"),
        ("ptf ~\n~a~\n~ab~", 'line 3: "ab" is not a parameter.*Did you mean "a"'),
    ],
)
def test_a_mistake_names_its_line(text, message):
    with pytest.raises(cb.StudyError, match=message):
        template(text)


def test_a_text_that_merely_begins_with_ptf_is_not_one():
    assert parse_template("ptf = {{a}}\n", {}) is None


def test_a_study_file_takes_pests_templates_and_instructions(decay):
    decay.write("in.tpl", "ptf #\na=#A                 #\nb=#b    #\n")
    decay.write("more.tpl", "ptf #\n#a    #\n")
    decay.write("out.ins", "pif @\nl3 !dum! !one!\nl1 @,@ !two!\n")
    decay.write("obs.csv", "name,y\ntwo,0.7357588823\none,1.2130613194\n")
    decay.edit('"in.tpl"', '"in.tpl", more = "more.tpl"')
    decay.edit('column = "y", key = "t"', 'instructions = "out.ins"')
    decay.edit('key = "t"', 'key = "name"')
    decay.edit("max = 4", "max = 4.0000019")

    result = cb.run(decay.study, workers=1)

    assert result.best == {"a": 2, "b": 0.5}
    assert result.loss < 1e-9
    assert (decay.results / "best/in.txt").read_text() == f"a={'2.0':>20}\nb=    0.5\n"
    assert result.runs["a.asked"].max() == 4.0000019
    decay.edit("l3", "l2", "out.ins")
    assert "the reader of y" in cb.run(decay.study, workers=1, max_runs=1).warnings[0]
