import pytest

from calibrant.errors import StudyError
from calibrant.gui import template_edits
from calibrant.gui.document import ChangedOutsideError, Document
from calibrant.gui.numbers import name_for, tokens_in
from calibrant.models.templates.template import TemplateFile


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
        ("{{depth:9.4f}}   2.5", "p"),
    ],
)
def test_a_name_is_guessed_from_the_words_around(line, name):
    assert name_for([line], tokens_in(line, 0)[-1], ["k"], "p") == name


def opened(folder, content):
    (folder / "cell.cir").write_bytes(content)
    document = Document(folder / "study.toml")
    template_edits.add_input(document, "cell.cir")
    return document, template_edits.Source(folder, "cell.cir.tpl")


def filled(source, **values):
    TemplateFile(source.path).write(values, source.path.with_name("filled"))
    return source.path.with_name("filled").read_bytes()


@pytest.mark.parametrize("encoding", ["utf-8", "utf-16", "cp1252"])
def test_the_template_gives_the_input_back_but_for_the_number(tmp_path, encoding):
    text = "* 25 °C, {{not_ours}}\r\nR1 1 0 4.7k\r\nR2 1 0 4.7k\r\n"
    document, source = opened(tmp_path, text.encode(encoding))
    token = tokens_in(source.lines[2], 2)[-1]
    template_edits.add_parameter(document, source, token, "r", {"min": 1, "max": 9, "start": 4.7})
    assert filled(source, r=2.5) == text.replace("R2 1 0 4.7", "R2 1 0 2.5").encode(encoding)
    assert (tmp_path / "cell.cir").read_bytes() == text.encode(encoding)
    assert document.tables == {
        "model": {"command": "ngspice -b cell.cir", "templates": {"cell.cir": "cell.cir.tpl"}},
        "parameters": {"r": {"min": 1, "max": 9, "start": 4.7}},
    }
    template_edits.remove_parameter(document, "r")
    assert filled(source) == text.encode(encoding)


@pytest.mark.parametrize("line", ["     12.50     3.000\n", "   1.2E+01     3.000\n"])
def test_fixed_columns_keep_their_places(tmp_path, line):
    document, source = opened(tmp_path, line.encode())
    keys = {"min": -20, "max": 200}
    template_edits.add_parameter(
        document, source, tokens_in(line, 0)[0], "a", keys, keep_width=True
    )
    for value in (-19.87654321, 0.5, 199.87654321):
        written = filled(source, a=value).decode()
        assert written[10:] == line[10:]
        assert float(written[:10]) == pytest.approx(value, rel=5e-3)


@pytest.mark.parametrize(
    ("line", "is_fixed"),
    [
        ("   1200.00      2.50", True),
        ("SOIL        0.350000", True),
        ("  1.250-3.500", True),
        (" {{a:9.4f}}      2.50", True),
        ("R1 in out 1.5", False),
        ("  1  2  3", False),
        ("depth =          2.5", False),
    ],
)
def test_fixed_columns_are_recognised(line, is_fixed):
    assert template_edits.has_fixed_width(line, tokens_in(line, 0)[-1]) == is_fixed


def test_a_small_number_keeps_its_digits_in_a_fixed_column(tmp_path):
    line = "  0.000002     3.000\n"
    document, source = opened(tmp_path, line.encode())
    keys = {"min": 1e-7, "max": 1e-5}
    template_edits.add_parameter(
        document, source, tokens_in(line, 0)[0], "a", keys, keep_width=True
    )
    assert filled(source, a=1.2344e-7).decode() == " 1.234e-07     3.000\n"


def test_a_range_that_outgrows_its_columns_is_noticed_and_refitted(tmp_path):
    line = "      2.50     3.000\n"
    document, source = opened(tmp_path, line.encode())
    keys = {"min": 1, "max": 5}
    template_edits.add_parameter(
        document, source, tokens_in(line, 0)[0], "a", keys, keep_width=True
    )
    assert template_edits.too_wide(document) == []
    document.set({("parameters", "a", "max"): 500})
    assert template_edits.too_wide(document) == ["a"]
    template_edits.refit_widths(document)
    assert filled(source, a=432.1).decode() == " 432.10000     3.000\n"


def test_the_command_is_guessed_only_if_one_program_is_there(project):
    project.write("in.dat", "1\n")
    for program, command in (("one", "./one in.dat"), ("two", None)):
        project.write(program, "#!/bin/sh\n").chmod(0o755)
        document = Document(project.folder / f"{program}.toml")
        template_edits.add_input(document, "in.dat")
        assert document.get(("model", "command")) == command


def test_files_that_the_model_or_its_input_names_are_offered(tmp_path):
    for name in ("diode.lib", "rain.txt", "train.txt", "rain.txt.old", "given.txt", "sim"):
        (tmp_path / name).touch()
    document, _ = opened(tmp_path, b".include diode.lib\n.include given.txt\n")
    document.set({("model", "files"): ["given.txt"]})
    printed = f"Command: {tmp_path}/sim\nCannot open file 'rain.txt'."
    assert template_edits.wanted_files(document, printed) == ["diode.lib", "rain.txt"]


def test_a_refused_parameter_leaves_both_files_alone(tmp_path):
    document, source = opened(tmp_path, b"a 1\n")
    [token], before = tokens_in("a 1", 0), document.path.read_bytes()
    for name, low in (("two words", 0), ("seed", 0), ("a", 5)):
        with pytest.raises(StudyError):
            template_edits.add_parameter(document, source, token, name, {"min": low, "max": 2})
    source.path.write_text("mine 1\n")
    with pytest.raises(ChangedOutsideError):
        template_edits.add_parameter(document, source, token, "a", {"min": 0, "max": 2})
    assert (document.path.read_bytes(), source.path.read_text()) == (before, "mine 1\n")
