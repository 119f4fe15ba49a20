import tomllib

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from calibrant.gui.document import ChangedOutsideError, Document, FileEdit
from calibrant.gui.toml_edits import with_stages, with_value

STUDY = """\
# About the study.

[model]
command = './sim'   # built by make

[parameters]
a = { min = 1e-3, max = 4 }     # metres
b = 5

# What is fitted.
[targets.y]
simulated = { file = "out.csv", column = "y" }

# How it is fitted.
[method]
name = "sweep"  # quick
points = 3
"""


@pytest.mark.parametrize(
    ("place", "value", "old", "new"),
    [
        (("parameters", "a", "max"), 9.5, "max = 4 }", "max = 9.5 }"),
        (("parameters", "a", "scale"), "log", "max = 4 }", 'max = 4, scale = "log" }'),
        (("parameters", "a", "max"), None, ", max = 4 }", " }"),
        (("parameters", "b"), None, "b = 5\n", ""),
        (("parameters", "c.d"), {"min": 0}, "b = 5\n", 'b = 5\n"c.d" = { min = 0 }\n'),
        (("method", "name"), "auto", '"sweep"', '"auto"'),
        (("method", "seed"), 1, "points = 3\n", "points = 3\nseed = 1\n"),
        (("model", "files"), ["x"], "make\n", 'make\nfiles = ["x"]\n'),
        (("loss", "combine"), "rms", "points = 3\n", 'points = 3\n\n[loss]\ncombine = "rms"\n'),
        (
            ("targets", "z"),
            {"simulated": {"regex": r"z\s(.*)"}},
            "# How",
            "[targets.z]\nsimulated = { regex = 'z\\s(.*)' }\n\n# How",
        ),
        (("targets", "y"), None, STUDY[STUDY.index("# What") : STUDY.index("# How")], ""),
    ],
)
def test_an_edit_changes_nothing_but_its_key(place, value, old, new):
    assert with_value(STUDY, place, value) == STUDY.replace(old, new)


LAYOUTS = [
    "",
    STUDY,
    'model.command = "x"\nparameters = { a = { min = 0, max = 1 } }\ntargets.y.observed = 3',
    "[parameters.a]\nmin = 0\n[targets.y]\n[model]\n[parameters.b]\n"
    "[targets.y.simulated]\nkey = 1\n",
]
PLACES = [
    ("model", "command"),
    ("model", "templates", "in.txt"),
    ("parameters", "a", "min"),
    ("parameters", "new", "max"),
    ("targets", "y", "metric"),
    ("targets", "y", "simulated", "key"),
    ("targets", "w x", "aggregate", "by"),
    ("experiments", "wet", "weight"),
    ("method", "seed"),
]
VALUES = st.none() | st.floats(allow_nan=False) | st.text(max_size=8) | st.lists(st.integers())


@settings(max_examples=60)
@given(st.sampled_from(LAYOUTS), st.lists(st.tuples(st.sampled_from(PLACES), VALUES), max_size=6))
def test_edits_to_any_layout_do_what_they_would_to_a_dict(text, edits):
    expected = tomllib.loads(text)
    for place, value in edits:
        node = expected
        for step in place[:-1]:
            node = node.get(step, {}) if value is None else node.setdefault(step, {})
        node.pop(place[-1], None) if value is None else node.update({place[-1]: value})
        text = with_value(text, place, value)
        assert without_empty(tomllib.loads(text)) == without_empty(expected)


def without_empty(table):
    inner = {k: without_empty(v) if isinstance(v, dict) else v for k, v in table.items()}
    return {key: value for key, value in inner.items() if value != {}}


def test_stages_take_their_comments_along():
    head, own = STUDY.split("# How it is fitted.\n[method]\n")
    first, second = f"# How it is fitted.\n[[method]]\n{own}", '[[method]]\nname = "climb"\n'
    two = with_stages(STUDY, [0, {"name": "climb"}])
    assert two == f"{head}{first}\n{second}"
    assert with_stages(two, [1, 0]) == f"{head}{second}\n{first}"
    assert with_stages(two, [0]) == STUDY
    assert with_value(two, ("method", 0, "points"), 4) == two.replace("= 3", "= 4")


@pytest.mark.parametrize("text", ["", 'method = "auto"\n[model]\n', 'method = ["auto"]\n'])
def test_a_stage_can_be_added_to_any_short_form(text):
    stages = tomllib.loads(with_stages(text, [0, {"name": "climb"}]))["method"]
    assert [stage.get("name", "auto") for stage in stages] == ["auto", "climb"]


@pytest.fixture
def document(tmp_path):
    (tmp_path / "study.toml").write_text(STUDY)
    return Document(tmp_path / "study.toml")


def test_a_change_made_outside_is_never_overwritten(document):
    document.set({("method", "seed"): 1})
    outside = document.path.read_text() + "# mine\n"
    document.path.write_text(outside)
    for edit in (lambda: document.set({("method", "seed"): 2}), document.undo):
        with pytest.raises(ChangedOutsideError):
            edit()
        assert document.path.read_text() == outside
    assert document.reload()
    document.set({("method", "seed"): 2})
    assert document.path.read_text() == outside.replace("seed = 1", "seed = 2")


def test_a_file_that_appears_meanwhile_is_not_overwritten(tmp_path):
    document = Document(tmp_path / "study.toml")
    document.path.write_text("# mine\n")
    with pytest.raises(ChangedOutsideError):
        document.set({("model", "command"): "x"})


def test_undo_restores_every_file_of_the_edit(document):
    template = document.home / "in.tpl"
    document.set({("parameters", "c"): 1}, FileEdit(template, None, b"{{c}}"))
    assert template.read_bytes() == b"{{c}}"
    document.undo()
    assert (document.path.read_text(), template.exists()) == (STUDY, False)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_encoding_line_ends_and_permissions_are_kept(tmp_path, encoding):
    path, text = tmp_path / "study.toml", STUDY.replace("metres", "°C").replace("\n", "\r\n")
    path.write_bytes(text.encode(encoding))
    path.chmod(0o640)
    Document(path).set({("parameters", "b"): 6})
    assert path.read_bytes() == text.replace("b = 5", "b = 6").encode(encoding)
    assert path.stat().st_mode & 0o777 == 0o640


def test_a_file_has_the_format_that_the_reader_gives_it(tmp_path):
    (tmp_path / "case.txt").write_text("# written by pyEMU\npcf version=2\n")
    assert Document(tmp_path / "case.txt").kind == "pest"
