import pytest
from hypothesis import given
from hypothesis import strategies as st

from calibrant.models.templates.rounding import Rounding
from calibrant.models.templates.template import Template, TemplateFile

PLAIN = st.text().filter(lambda text: "{{" not in text and not text.endswith("{"))


@given(PLAIN, st.floats(allow_nan=False), PLAIN)
def test_writes_a_number_exactly_and_leaves_the_rest(before, value, after):
    filled = Template(before + "{{x}}" + after).fill({"x": value})
    assert filled.startswith(before)
    assert filled.endswith(after)
    assert float(filled[len(before) : len(filled) - len(after)]) == value


@given(st.text())
def test_a_value_is_never_read_as_a_placeholder(text):
    value = text + "{{y}}"
    assert Template("{{x}}|{{y}}").fill({"x": value, "y": 1}) == value + "|1"


@given(st.floats(-1e9, 1e9), st.sampled_from([".2f", ".4e", "12.5g"]))
def test_knows_what_the_model_will_read(value, spec):
    template = Template("{{x:" + spec + "}}")
    rounded = Rounding(template.placeholders)({"x": value}).get("x", value)
    assert rounded == float(template.fill({"x": value}))


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("{{ x }} {{x:8.3f}} {{on}}", "1.5    1.500 true"),
        ('{"a":{"b":{{x}}}}', '{"a":{"b":1.5}}'),
        ("{{1, 2}, {3, 4}} {{{x}}}", "{{1, 2}, {3, 4}} {1.5}"),
        ('{{"{{"}}x}}', "{{x}}"),
    ],
)
def test_fills_placeholders_among_other_braces(text, expected):
    assert Template(text).fill({"x": 1.5, "on": True}) == expected


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "cp1252"])
@pytest.mark.parametrize("end", ["\n", "\r\n"])
def test_keeps_encoding_and_line_ends(tmp_path, encoding, end):
    text = f"Température °C{end}k = %s{end}"
    (tmp_path / "in.tpl").write_bytes((text % "{{k}}").encode(encoding))
    TemplateFile(tmp_path / "in.tpl").write({"k": 0.25}, tmp_path / "in.txt")
    assert (tmp_path / "in.txt").read_bytes() == (text % "0.25").encode(encoding)
