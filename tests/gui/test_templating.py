import pytest

from calibrant.gui import templating
from calibrant.gui.document import ChangedOutsideError, Document
from calibrant.gui.numbers import name_for, tokens_in
from calibrant.models.template import TemplateFile
from calibrant.problem.errors import StudyError


@pytest.mark.parametrize(
    ("line", "numbers"),
    [
        ("R1 in out 4.7k", ["4.7"]),
        (".model D1N4148 D(IS=2.52e-9 N=1.75)", ["2.52e-9", "1.75"]),
        ("k = -1.0D-3, .5; +2.", ["-1.0D-3", ".5", "+2."]),
        ("  1.250-3.500", ["1.250", "-3.500"]),
        ("v2.1 of 1.2.3 on 2020-01-31 12:30:00 or 1/2/2020, x_1 2n2222", []),
        ("a-1 {{b2:.4e}} 7", ["1", "{{b2:.4e}}", "7"]),
    ],
)
def test_numbers_are_told_from_names_and_dates(line, numbers):
    assert [token.text for token in tokens_in(line, 0)] == numbers


@pytest.mark.parametrize(
    ("line", "name"),
    [
        ("Rsh junction 0 50", "rsh"),
        (".model cell D(IS=3e-7 N=1.5)", "n"),
        ('  "decay rate": 0.5', "decay_rate"),
        ("Depth (m) = 3", "depth"),
        ("<width>2.5</width>", "width"),
        ("0.035   ! manning", "manning"),
        ("k = 2", "k_2"),
        ("1 2 3", "p"),
    ],
)
def test_a_name_is_guessed_from_the_words_around(line, name):
    assert name_for([line], tokens_in(line, 0)[-1], ["k"], "p") == name


def opened(folder, content):
    (folder / "cell.cir").write_bytes(content)
    document = Document(folder / "study.toml")
    templating.add_input(document, "cell.cir")
    return document, templating.Source(folder, "cell.cir.tpl")


def filled(source, **values):
    TemplateFile(source.path).write(values, source.path.with_name("filled"))
    return source.path.with_name("filled").read_bytes()


@pytest.mark.parametrize("encoding", ["utf-8", "utf-16", "cp1252"])
def test_the_template_gives_the_input_back_but_for_the_number(tmp_path, encoding):
    text = "* 25 °C, {{not_ours}}\r\nR1 1 0 4.7k\r\nR2 1 0 4.7k\r\n"
    document, source = opened(tmp_path, text.encode(encoding))
    token = tokens_in(source.lines[2], 2)[-1]
    templating.add_parameter(document, source, token, "r", {"min": 1, "max": 9, "start": 4.7})
    assert filled(source, r=2.5) == text.replace("R2 1 0 4.7", "R2 1 0 2.5").encode(encoding)
    assert (tmp_path / "cell.cir").read_bytes() == text.encode(encoding)
    assert document.tables == {
        "model": {"command": "ngspice -b cell.cir", "templates": {"cell.cir": "cell.cir.tpl"}},
        "parameters": {"r": {"min": 1, "max": 9, "start": 4.7}},
    }
    templating.remove_parameter(document, "r")
    assert filled(source) == text.encode(encoding)


@pytest.mark.parametrize("line", ["     12.50     3.000\n", "   1.2E+01     3.000\n"])
def test_fixed_columns_keep_their_places(tmp_path, line):
    document, source = opened(tmp_path, line.encode())
    keys = {"min": -20, "max": 200}
    templating.add_parameter(document, source, tokens_in(line, 0)[0], "a", keys, keep_width=True)
    for value in (-19.87654321, 0.5, 199.87654321):
        written = filled(source, a=value).decode()
        assert written[10:] == line[10:]
        assert float(written[:10]) == pytest.approx(value, rel=5e-3)


def test_a_refused_parameter_leaves_both_files_alone(tmp_path):
    document, source = opened(tmp_path, b"a 1\n")
    [token], before = tokens_in("a 1", 0), document.path.read_bytes()
    for name, low in (("two words", 0), ("seed", 0), ("a", 5)):
        with pytest.raises(StudyError):
            templating.add_parameter(document, source, token, name, {"min": low, "max": 2})
    source.path.write_text("mine 1\n")
    with pytest.raises(ChangedOutsideError):
        templating.add_parameter(document, source, token, "a", {"min": 0, "max": 2})
    assert (document.path.read_bytes(), source.path.read_text()) == (before, "mine 1\n")
