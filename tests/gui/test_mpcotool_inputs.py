import json

import pytest

from calibrant.formats.mpcotool.editor import with_setting
from calibrant.formats.mpcotool.reader import read_setup
from calibrant.gui.document import Document
from calibrant.gui.study_check import check

INPUT = """\
<?xml version="1.0"?>
<!-- <variable name="old" minimum="7"/> -->
<calibrate simulator="sim" algorithm='sweep' iterations="2">
\t<experiment name="data" template1="in.tpl"></experiment> <!-- the flume -->
\t<variable name="x" minimum="0"
\t          maximum="2" sweeps="3"/>
\t<variable name="y > 0" minimum="0" maximum="1" sweeps="2"/>
</calibrate>
"""
LAST = '\t<variable name="y > 0" minimum="0" maximum="1" sweeps="2"/>\n'


@pytest.mark.parametrize(
    ("place", "value", "old", "new"),
    [
        (("algorithm",), "orthogonal", "'sweep'", "'orthogonal'"),
        (("niterations",), 5, 'iterations="2"', 'iterations="5"'),
        (("niterations",), None, ' iterations="2"', ""),
        (("seed",), 1, 'iterations="2"', 'iterations="2" seed="1"'),
        (("variables", 0, "maximum"), 2.5, 'maximum="2"', 'maximum="2.5"'),
        (("variables", 1, "nsweeps"), 4, 'sweeps="2"', 'sweeps="4"'),
        (("variables", 1, "name"), 'a"<&', "y > 0", "a&quot;&lt;&amp;"),
        (("variables", 1), None, LAST, ""),
        (("variables", 2), {"name": "z"}, LAST, f'{LAST}\t<variable name="z"/>\n'),
        (("experiments", 1), {"name": "b"}, "flume -->", 'flume -->\n\t<experiment name="b"/>'),
        (("experiments", 0), None, '<experiment name="data" template1="in.tpl"></experiment>', ""),
    ],
)
def test_xml_keeps_its_comments_layout_and_old_spelling(place, value, old, new):
    assert with_setting(INPUT, place, value) == INPUT.replace(old, new)


def test_json_gets_strings_and_keeps_its_order():
    given = {"simulator": "sim", "variables": [{"name": "x", "minimum": "0"}], "seed": "1"}
    text = with_setting(json.dumps(given, indent=4), ("variables", 0, "minimum"), -1.5)
    text = with_setting(text, ("variables", 1), {"name": "y"})
    given["variables"] = [{"name": "x", "minimum": "-1.5"}, {"name": "y"}]
    assert text == json.dumps(given, indent=4) + "\n"


@pytest.fixture
def document(project):
    project.write("sim", "echo 1 > $2\n").chmod(0o755)
    project.write("in.tpl", "@value1@ @value2@\n")
    return Document(project.write("input.xml", INPUT))


def test_an_edit_is_read_back_as_mpcotool_reads_it(document):
    assert document.get(("variables", 0, "nsweeps")) == "3"
    document.set({("variables", 0, "nsweeps"): 7, ("experiments", 0, "weight"): 0.5})
    setup, _ = read_setup(document.path.read_text(), document.home)
    assert (setup.variables[0].levels, setup.experiments[0].weight) == (7, 0.5)
    assert check(document).study


@pytest.mark.parametrize(
    ("edit", "cause"),
    [
        ({("variables", 1, "minimum"): 5}, "that is above the maximum"),
        ({("variables", 1, "nsweeps"): 0}, "write a whole number"),
        ({("variables", 1, "maximum"): None}, 'variable needs the attribute "maximum"'),
    ],
)
def test_an_error_names_its_field(document, edit, cause):
    document.set(edit)
    [error] = check(document).errors
    assert [error.keys] == list(edit)
    assert error.cause.startswith(cause)


def test_every_reference_input_survives_an_edit_and_its_reversal(shared):
    files = [*(shared / "cases/mpcotool").glob("*/input.*")]
    assert files
    for file in files:
        text = file.read_text()
        changed = with_setting(text, ("variables", 0, "absolute_note"), "x")
        assert changed != text
        assert with_setting(changed, ("variables", 0, "absolute_note"), None) == text
