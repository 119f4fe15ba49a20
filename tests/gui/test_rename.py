import pytest

import calibrant as cb
from calibrant.errors import StudyError
from calibrant.gui.document import Document
from calibrant.gui.rename import rename
from calibrant.methods import find_method, method_names

# Every OLD is a use of the name; the same word elsewhere means something else.
PARAMETER = """\
# exp is the exponent
[model]
command = "./exp {{OLD}} {{ OLD:.2f }} {{exp2}} exp.txt"
templates = { "exp" = "in.tpl" }

[parameters]
OLD = { min = 0, max = 1 }   # exp again
exp2 = { expression = "exp(OLD) * OLD if kind == 'exp' else `OLD`" }
kind = { choices = ["exp", "log"] }

[constraints]
exp = "OLD < 1"

[penalties.near]
expression = "2*OLD"

[targets.exp]
simulated = { file = "exp", column = "exp" }
observed = [1, 2]
sigma = "OLD"

[targets.other]
likelihood = { name = "exp", sigma = "1 / OLD" }

[experiments.exp]
constants.OLD = 3
observed = { exp = [3, 4] }

[[method]]
name = "exp"
parameters = ["kind", "OLD"]
targets = ["exp"]
points = { OLD = 3 }

[[method]]
constants = { "OLD" = 1 }
discrepancy = { exp = 1 }
"""
TARGET = """\
[parameters]
flow = [0, 1]

[targets.OLD]  # the flow
observed = { file = "flow.csv", column = "flow" }

[targets.OLD.simulated]
file = "flow"

[targets.flow-2]
[targets."peak flow"]

[experiments.wet]
observed.OLD = 3
constants.flow = 1

[method]
targets = ["NAME", "peak flow"]
parameters = ["flow"]
discrepancy = { 'NAME' = 1 }
"""


def test_a_parameter_is_renamed_in_every_use_and_nowhere_else(project):
    file = project.write("study.toml", PARAMETER.replace("OLD", "exp"))
    template = project.folder / "in.tpl"
    template.write_bytes(b"exp \xb0 {{exp:8.3e}} {{exp2}}\r\n{{ exp }}\r\n")
    document = Document(file)
    rename(document, "parameters", "exp", "power")
    assert file.read_text() == PARAMETER.replace("OLD", "power")
    assert template.read_bytes() == b"exp \xb0 {{power:8.3e}} {{exp2}}\r\n{{ power }}\r\n"
    document.undo()
    assert file.read_text() == PARAMETER.replace("OLD", "exp")
    assert b"power" not in template.read_bytes()


@pytest.mark.parametrize(("new", "key"), [("q", "q"), ("río alto", '"río alto"')])
def test_a_target_is_renamed_but_not_its_namesakes(project, new, key):
    file = project.write("study.toml", TARGET.replace("OLD", "flow").replace("NAME", "flow"))
    rename(Document(file), "targets", "flow", new)
    assert file.read_text() == TARGET.replace("OLD", key).replace("NAME", new)


@pytest.mark.parametrize("new", ["β", "lambda", "min", "inf"])
def test_an_awkward_name_gives_the_same_study_and_can_be_taken_back(project, new):
    project.write("model.py", "def f(**values):\n    return sum(values.values())\n")
    text = (
        'model.function = "model.py:f"\ntargets.value = {}\n[parameters]\n'
        'a = { min = 1, max = 2, limits = [0, inf] }\nb = { expression = "min(3 * a, 9)" }\n'
    )
    document = Document(project.write("study.toml", text))
    rename(document, "parameters", "a", new)
    result = cb.run(document.path, max_runs=2, workers=1)
    assert result.runs.loss.tolist() == pytest.approx(4 * result.runs[new])
    rename(document, "parameters", new, "a")
    assert document.text.replace("`a`", "a").replace('"a"', "a") == text


def test_a_sigma_that_is_a_column_keeps_its_name(project):
    project.write("seen.csv", "y,sd\n1,0.1\n2,0.2\n")
    text = (
        'parameters.sd = [0, 1]\n[targets.y]\nobserved = { file = "seen.csv", column = "y" }\n'
        'sigma = "sd"\n'
    )
    document = Document(project.write("study.toml", text))
    rename(document, "parameters", "sd", "width")
    assert document.text == text.replace("parameters.sd", "parameters.width")


@pytest.mark.parametrize(
    ("table", "old", "new", "words"),
    [
        ("parameters", "a", "b", "is taken"),
        ("parameters", "a", "rain", "is taken"),
        ("parameters", "a", "seed", "is taken"),
        ("parameters", "a", "2 a", "Use letters"),
        ("experiments", "wet", "", "Give it a name"),
        ("experiments", "wet", 'x"]\n[y', "without quotes"),
        ("experiments", "wet", "dry", "is taken"),
        ("experiments", "dry", "arid", "under File"),
    ],
)
def test_a_name_that_cannot_be_is_refused(project, table, old, new, words):
    text = (
        "parameters = { a = 1, b = 2 }\n[experiments.wet]\nconstants.rain = 1\n"
        '[experiments."\\u0064ry"]\n'
    )
    file = project.write("study.toml", text)
    with pytest.raises(StudyError, match=words):
        rename(Document(file), table, old, new)
    assert file.read_text() == text


def test_every_option_that_is_a_table_by_name_is_followed(project):
    options = {
        key
        for name in method_names()
        for key, field in find_method(name).model_fields.items()
        if "dict[str" in str(field.annotation)
    }
    lines = "".join(f"{key} = {{ a = 1 }}\n" for key in options)
    text = f"parameters.a = 1\ntargets.a = {{}}\n[method]\n{lines}"
    document = Document(project.write("study.toml", text))
    rename(document, "parameters", "a", "b")
    rename(document, "targets", "a", "b")
    assert len(options) >= 3
    assert document.table("method") == {key: {"b": 1} for key in options}
