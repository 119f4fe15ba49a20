import datetime
import tomllib

import pytest

from calibrant.cli.scaffold import EXAMPLES
from calibrant.errors import StudyError
from calibrant.formats.schema import ExperimentKeys, ObservedFile, StageKeys, TargetKeys
from calibrant.gui.document import Document
from calibrant.gui.fields import fields_for, free_field
from calibrant.gui.study_check import assign_to_field, check, missing_tables
from calibrant.methods import find_method, method_names
from calibrant.methods.method import Limits
from calibrant.models.readers import READERS
from calibrant.models.settings import ModelSettings
from calibrant.problem.parameter import Parameter


@pytest.mark.parametrize(
    ("kind", "key", "typed", "value"),
    [
        (Parameter, "min", " .5 ", 0.5),
        (Parameter, "min", "", None),
        (Parameter, "choices", "even, by house, 3", ["even", "by house", 3]),
        (Parameter, "expression", "min(a, b) / 2", "min(a, b) / 2"),
        (Parameter, "expression", "2", "2"),
        (Parameter, "prior", "name = gamma, a = 2", {"name": "gamma", "a": 2}),
        (ModelSettings, "command", "./sim -x 1,2 n=3", "./sim -x 1,2 n=3"),
        (ModelSettings, "files", "my data.csv", ["my data.csv"]),
        (ModelSettings, "templates", "in.txt = in.tpl", {"in.txt": "in.tpl"}),
        (ObservedFile, "column", "2", 2),
        (ObservedFile, "column", '"2020"', "2020"),
        (ObservedFile, "column", "Flow, m3/s", "Flow, m3/s"),
        (ObservedFile, "key", "well, date", ["well", "date"]),
        (ObservedFile, "separator", ",", ","),
        (TargetKeys, "observed", "1, 2.5", [1, 2.5]),
        (TargetKeys, "validate", "[1, 2], [5, 6]", [[1, 2], [5, 6]]),
        (TargetKeys, "calibrate", "2002-01-01, 5", [datetime.date(2002, 1, 1), 5]),
        (ExperimentKeys, "constants", "rain = 2, soil = clay", {"rain": 2, "soil": "clay"}),
        (Limits, "max_time", "90m", "90m"),
        (READERS["regex"], "regex", r"peak = (\S+)", r"peak = (\S+)"),
    ],
)
def test_typed_text_becomes_what_the_key_takes(kind, key, typed, value):
    field = fields_for(kind)[key]
    assert field.value(typed) == value
    assert field.value(field.text(value)) == value


@pytest.mark.parametrize(
    ("kind", "key", "typed", "cause"),
    [
        (Parameter, "min", "abc", "should be a number"),
        (Parameter, "min", "true", "should be a number"),
        (TargetKeys, "observed", "1,5", "decimal point"),
        (Limits, "max_runs", "0", "greater than 0"),
        (Limits, "max_time", "soon", "is not a time"),
    ],
)
def test_text_that_does_not_fit_is_refused_with_the_cause(kind, key, typed, cause):
    with pytest.raises(StudyError, match=cause):
        fields_for(kind)[key].value(typed)


def test_a_new_constraints_empty_text_is_shown_empty():
    assert free_field("c", kind=str).text("") == ""


def test_every_option_of_every_method_has_a_field_that_takes_its_default():
    for name in method_names():
        for field in fields_for(find_method(name)).values():
            default = field.info.default
            assert field.hint
            assert "…" in field.placeholder or not isinstance(default, dict)
            if isinstance(default, bool | int | float | str) and default != "":
                assert field.value(field.placeholder) == default


def test_every_value_in_the_examples_reads_back_from_its_field():
    for file in EXAMPLES.glob("*/*.toml"):
        study = tomllib.loads(file.read_text(encoding="utf-8"))
        stages = study["method"] if isinstance(study["method"], list) else [study["method"]]
        tables = [(ModelSettings, study["model"]), *((StageKeys, each) for each in stages)]
        tables += [(find_method(each.get("name", "auto")), each) for each in stages]
        tables += [(TargetKeys, each) for each in study.get("targets", {}).values()]
        for kind, keys in tables:
            for key, field in fields_for(kind).items():
                assert field.value(field.text(keys.get(key))) == keys.get(key), (file, key)


def test_errors_in_several_parts_are_all_found_and_placed(decay):
    decay.edit("min = 0, max = 4", "min = 5, max = 4")
    decay.edit("[method]", '[[method]]\nname = "auto"\n[[method]]')
    decay.edit("points = 3", "points = -1")
    places = [
        ("parameters", "a"),
        ("parameters", "a", "min"),
        ("method", 1),
        ("method", 1, "points"),
    ]
    found = [assign_to_field(each, places) for each in check(Document(decay.study)).errors]
    assert [place for place, _ in found] == [("parameters", "a", "min"), ("method", 1, "points")]
    assert found[0][1] == "min (5) is above max (4). Swap them."


def test_a_missing_key_is_shown_at_its_field(decay):
    document = Document(decay.study)
    [name] = document.table("targets")
    place = ("targets", name, "likelihood")
    document.set({place: "ar1"})
    [error] = check(document).errors
    assert assign_to_field(error, [place, (*place, "rho")])[0] == (*place, "rho")


def test_a_command_that_is_not_typed_yet_is_no_error(project):
    project.write("study.toml", '[model]\ntemplates = { "in" = "in.tpl" }\n')
    document = Document(project.study)
    assert (check(document).errors, missing_tables(document)) == (
        [],
        ["model", "parameters", "targets"],
    )


def test_checking_does_not_run_the_models_own_code(project):
    project.write("model.py", "open('imported', 'w')\n")
    project.write("study.toml", '[model]\nfunction = "model.py:f"\n[parameters]\na = [0, 1]\n')
    assert check(Document(project.study)).study
    assert not (project.folder / "imported").exists()
