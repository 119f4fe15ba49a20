import numpy as np
import pytest
import yaml
from hypothesis import given
from hypothesis import strategies as st

import calibrant as cb
from calibrant.errors import OutputError, StudyError
from calibrant.models.templates.braces import escaped
from calibrant.models.templates.fixed_width import format_to_width
from calibrant.models.templates.rounding import Rounding
from calibrant.models.templates.template import Template

VALUES = {"k": 1.5, "n": 3, "k-1": 7, "2p": 4, "scheme": "upwind"}


def filled(text, values=VALUES):
    template = Template(text)
    template.check(values, "line {}".format)
    return template.fill(values)


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("{{k*65}}", "97.5"),
        ("{{ k * 65 :8.3f}}", "  97.500"),
        ("{{k-n}} {{k-1}} {{k - 1}}", "-1.5 7 0.5"),
        ("{{-k}} {{2 * n:3d}} {{max(k, n)}} {{(k + 1) * 2}}", "-1.5   6 3 5.0"),
        ("{{2p}} {{`2p` / 8}} {{60 * 60}}", "4 0.5 3600"),
        ('{{"a:b" if scheme == "upwind" else "c"}} {{k > 1}}', "a:b true"),
        ("{{k: .2f}}|{{k:1.4f}}|{{k:,.1f}}", " 1.50|1.5000|1.5"),
    ],
)
def test_a_placeholder_may_hold_an_expression(text, expected):
    assert filled(text) == expected


@pytest.mark.parametrize(
    "text",
    [
        *("{{k*}}", "{{k n}}", "{{k|round}}", "{{k;8.3f}}", "{{k, n}}", "{{$k}}", "{{k^2}}"),
        *("{{k}", "{{k", "{{k:8.3f}", "{k}}", "{ {k} }", "{{k} }", "{{\nk}}", "{{k\n}}"),
        *("{{}}", "{{:8.3f}}", "{{kk * 2}}", "{{k-z}}", "{{65 *}}", "{{k.real}}", "{{(k}}"),
    ],
)
def test_a_malformed_placeholder_is_an_error_on_its_line(text):
    with pytest.raises(StudyError, match=r"^line 2: "):
        filled(f"{{{{n}}}}\nx = {text}\n")


@pytest.mark.parametrize(
    "text",
    [
        "int a[2][2] = {{1, 2}, {3, 4}}, b[1][2] = {{x, y}}, c[1][1] = {{0}}; array d{{}};",
        '{"k": {"n": 1}} {{"k", 1}} {{"k": 1}} {x: {k: 1}} {x: {k}}',
        r"awk '{{ print $1 }}' \frac{1}{\sqrt{k}} ${x:-${k}}",
    ],
)
def test_the_braces_of_other_languages_are_left_alone(text):
    assert filled(text) == text


@given(st.text(alphabet='{}k*2 ",\n', max_size=12))
def test_an_escaped_text_is_written_as_it_was(text):
    assert Template(escaped(text)).fill({}) == text


@pytest.mark.parametrize(
    ("text", "value"), [("{{k:6.2f}}", 1200.0), ("{{k:9.3e}}", -1.0), ("{{k * 10:3d}}", 100)]
)
def test_a_value_wider_than_its_format_is_an_error(text, value):
    with pytest.raises(StudyError, match="does not fit in"):
        filled(text, {"k": value})
    with pytest.raises(OutputError, match="does not fit in"):
        Template(text).fill({"k": value})


def test_an_expression_with_no_value_fails_the_run():
    with pytest.raises(OutputError, match=r"no finite value for k = -1\.0"):
        Template("{{log(k)}}").fill({"k": -1.0})


@pytest.mark.parametrize("value", [2e-5, -1e-7, 1e16, 3e100, 1.5e-9, 0.25])
def test_yaml_reads_every_float_as_a_number(value):
    texts = [filled(each, {"k": value}) for each in ("{{k}}", "{{k:g}}", "{{k:12.3g}}", "{{1*k}}")]
    assert [yaml.safe_load(text) for text in [*texts, format_to_width(value, 12)]] == [value] * 5
    assert len(texts[2]) == 12
    assert yaml.safe_load(Template("{{k}}").fill({"k": np.array([value])})) == value


def test_a_format_rounds_the_parameter_behind_its_expression():
    assert Rounding(Template("{{k * 4:.1f}}").placeholders)({"k": 0.33}) == {"k": 0.325}
    assert not Rounding(Template("{{k:.1f}} {{k * n}}").placeholders)


@pytest.mark.parametrize("shell", ["true", "false"])
def test_fits_through_an_expression_in_a_command(tmp_path, shell):
    (tmp_path / "study.toml").write_text(f"""
[model]
command = '''echo {{{{ k * 65 if kind == "wet" and k > 0 else 0 }}}}'''
shell = {shell}
[parameters]
k = {{ min = 0.1, max = 10 }}
kind = "wet"
[targets.y]
simulated = {{ file = "stdout", line = 1 }}
observed = 130
""")
    result = cb.run(tmp_path / "study.toml", workers=1, seed=1, max_runs=20)
    assert result.best["k"] == pytest.approx(2)


def test_warns_before_any_run_of_a_bound_that_does_not_fit(tmp_path):
    (tmp_path / "in.tpl").write_text("{{k:6.2f}}\n")
    (tmp_path / "study.toml").write_text("""
[model]
command = "cat in.txt"
templates = { "in.txt" = "in.tpl" }
[parameters]
k = { min = 1, max = 2000, start = 5 }
[targets.y]
simulated = { file = "stdout", line = 1 }
observed = 5
""")
    result = cb.run(tmp_path / "study.toml", workers=1, seed=1, max_runs=3)
    assert any("in.tpl, line 1: runs near k = 2000 will fail" in each for each in result.warnings)
