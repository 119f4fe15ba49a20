import pytest

import calibrant as cb
from calibrant.errors import OutputError
from calibrant.models.readers.line import LineReader
from calibrant.models.templates.mpcotool import parse_tags
from calibrant.models.templates.template import Template

PARAMETERS = {
    "a": cb.Parameter(0, 1, decimals=3),
    "file": cb.Parameter(value="rain.csv"),
    "b": cb.Parameter(0, 1),
    "c": cb.Parameter(value=2.0, format="%8.1le"),
}


@pytest.mark.parametrize(
    ("text", "filled"),
    [
        ("@variable1@=@value1@@value2@", "a=0.5000.1"),
        ("@value3@", " 2.0e+00"),
        ("@value1@ @value4@ @value02@ {{a}}", "0.500 @value4@ @value02@ {{a}}"),
        ("@value2@value1@", "@value20.500"),
    ],
)
def test_tags_are_filled_in_the_order_of_the_parameters(text, filled):
    assert (
        Template(text, parse_tags(text, PARAMETERS)).fill({"a": 0.5, "b": 0.1, "c": 2.0}) == filled
    )


def test_a_text_without_tags_is_left_to_the_other_syntaxes():
    assert parse_tags("{{a}} @value9@", PARAMETERS) is None


def test_reordering_the_parameters_of_a_study_file_gives_no_stale_answers(decay):
    decay.write("in.tpl", "a=@value1@\nb=@value2@\n")
    assert cb.run(decay.study, workers=1).best == {"a": 2, "b": 0.5}
    decay.edit("a = { min = 0, max = 4 }\n", "")
    decay.edit("[targets", "a = { min = 0, max = 4 }\n[targets")
    assert "tags of in.tpl" in cb.run(decay.study, workers=1, max_runs=1).warnings[0]


@pytest.mark.parametrize(
    ("text", "value"), [("\t-.5e1x", -5), ("1e+", 1), ("0x.8p1", 1), ("0x", 0)]
)
def test_a_line_gives_the_number_with_which_it_begins(tmp_path, text, value):
    (tmp_path / "out").write_text(f"title\r\n{text}")
    assert LineReader(file="out", line=2).read(tmp_path / "out").values.tolist() == [value]


@pytest.mark.parametrize(("line", "cause"), [(1, "not begin with a number"), (2, "no line 2")])
def test_a_line_without_a_number_fails_the_run(tmp_path, line, cause):
    (tmp_path / "out").write_text("title 3\n")
    with pytest.raises(OutputError, match=cause):
        LineReader(file="out", line=line).read(tmp_path / "out")
