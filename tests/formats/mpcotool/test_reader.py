import dataclasses
import itertools
import json

import pytest

from calibrant.errors import StudyError
from calibrant.formats.mpcotool.gsl_random import GslGenerator, tausworthe
from calibrant.formats.mpcotool.reader import read_setup
from calibrant.formats.study_file import read_study

GENETIC = 'algorithm="genetic" npopulation="10" ngenerations="3" mutation="0.2" adaptation="0.1" '
GENETIC += 'reproduction="0.3"'


def parsed(setup):
    return read_setup(setup.file.read_text(), setup.folder)[0]


@pytest.mark.parametrize(
    ("algorithm", "renamed"),
    [
        (
            'algorithm="sweep" niterations="2" nbest="2" threshold="0.1" result_file="r" '
            'variables_file="v"',
            {"niterations": "iterations", "nbest": "bests", "threshold": "thresold"}
            | {"result_file": "result", "variables_file": "variables", "nsweeps": "sweeps"},
        ),
        ('algorithm="Monte-Carlo" nsimulations="4"', {"nsimulations": "simulations"}),
        (
            GENETIC,
            {"npopulation": "population", "ngenerations": "generations", "nbits": "bits"}
            | {"reproduction": "crossover"},
        ),
    ],
)
def test_earlier_spellings_mean_the_same(setup, algorithm, renamed):
    setup.change('algorithm="sweep"', algorithm)
    setup.change('name="x"', 'name="x" nbits="4"')
    modern = parsed(setup)
    common = {"template1=": "template=", 'precision="1"': 'format="%.1lf"'}
    common |= {"<optimize": "<calibrate", "</optimize": "</calibrate"}
    for new, old in (common | renamed).items():
        setup.change(new, old)
    assert parsed(setup) == modern


@pytest.mark.parametrize(
    ("key", "final"), [("climbing", 5), ("direction", 0), ("gradient_method", 0)]
)
def test_only_the_present_spelling_implies_a_final_climb(setup, key, final):
    setup.root(f'{key}="coordinates" nsteps="5"')
    setup.change('name="x"', 'name="x" step="0.1"')
    assert (parsed(setup).steps, parsed(setup).final_steps) == (5, final)


def test_json_takes_plain_numbers_and_needs_no_more_than_xml(setup):
    setup.root('climbing="coordinates" nfinal_steps="2"')
    setup.change('name="x"', 'name="x" step="0.5"')
    from_xml = parsed(setup)
    variable = {
        "name": "x",
        "minimum": 0,
        "maximum": "2",
        "nsweeps": 3,
        "precision": 1,
        "step": 0.5,
    }
    root = {"simulator": "sim", "algorithm": "sweep", "climbing": "coordinates", "nfinal_steps": 2}
    root |= {"experiments": [{"name": "data", "template1": "in.tpl"}], "variables": [variable]}
    setup.file.write_text(json.dumps(root))
    assert parsed(setup) == from_xml
    assert (from_xml.final_steps, from_xml.variables[0].step) == (2, 0.5)


def test_comments_and_a_late_experiment_are_allowed(setup):
    before = parsed(setup)
    setup.change(
        "</optimize>", '<!-- more --><experiment name="data" template1="in.tpl"/></optimize>'
    )
    assert parsed(setup) == dataclasses.replace(before, experiments=before.experiments * 2)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ('"sweep"', '"monte-carlo"', 'line 2: algorithm=.*Did you mean "Monte-Carlo"'),
        ('"sim"', '"simm"', 'line 2: simulator="simm": there is no such file.*"sim"'),
        ('"sim"', '"sim -v"', "line 2: .*no arguments"),
        ('"in.tpl"', '"gone.tpl"', 'line 3: template1="gone.tpl": there is no such file'),
        (' template1="in.tpl"', "", 'line 3: experiment needs the attribute "template1"'),
        ("nsweeps", "nsweps", 'line 4: variable needs the attribute "nsweeps". Is "nsweps"'),
        ('nsweeps="3"', '\n\nnsweeps="0"', 'line 6: nsweeps="0": .*at least 1'),
        ('minimum="0"', 'minimum="3"', "line 4: .*above the maximum"),
        ('minimum="0"', 'minimum="nan"', "line 4: .*write a number"),
        ('minimum="0"', 'minimum="0" absolute_minimum="1"', "line 4: absolute_minimum"),
        ('precision="1"', 'precision="15"', "line 4: .*from 0 to 14"),
        ('precision="1"', 'format="%s"', "line 4: .*printf"),
        ('"sweep"', '"sweep" nbest="4"', "line 2: .*only 3 points"),
        ('"sweep"', '"sweep" norm="p"', 'line 2: .*"p"'),
        ('"sweep"', '"sweep" norm="p" p="0"', "line 2: .*above 0"),
        ('"sweep"', '"sweep" nfinal_steps="1"', 'line 4: .*"step"'),
        ('"sweep"', '"sweep" result_file="in.tpl"', "the result file would overwrite in.tpl"),
        ('algorithm="sweep"', GENETIC, 'line 4: .*"nbits"'),
        ("<variable", '<experiment name="b" input1="in.tpl"/><variable', "line 4: .*: template1"),
        ("<variable", "<varaible", 'line 4: .*Did you mean "variable"'),
        ('"in.tpl"/>', '"in.tpl">', "line 4: <variable> is inside <experiment>"),
        ('name="x"', "name=x", "line 4: not valid XML"),
        ("<optimize", "<svg", "line 2: .*not <svg>"),
        ('"in.tpl"', '"sim"', "no template .* has a variable's value"),
    ],
)
def test_an_error_is_refused_with_its_place(setup, old, new, message):
    setup.change(old, new)
    with pytest.raises(StudyError, match=f"^input.xml: {message}"):
        read_study(setup.file)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [('nbits="4"', 'nbits="33"', "line 4: .*1 to 32"), ('"10"', '"3"', "line 2: .*replace 0 of")],
)
def test_a_genetic_search_that_cannot_work_is_refused(setup, old, new, message):
    setup.change('algorithm="sweep"', GENETIC)
    setup.change('name="x"', 'name="x" nbits="4"')
    setup.change(old, new)
    with pytest.raises(StudyError, match=message):
        parsed(setup)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ('{"algorithm": "sweep",\nnsweeps: 3}', "line 2: not valid JSON"),
        ('{\n"variables": 3}', 'line 2: "variables" must be a list'),
        ('{"experiments": [{}], "variables": [{}],\n\n"algorithm": true}', "line 3: algorithm="),
        ("[]", "line 1: .*one JSON object"),
        ("", "line 1: this is neither"),
    ],
)
def test_bad_json_is_refused_with_its_line(setup, text, message):
    with pytest.raises(StudyError, match=f"^input.json: {message}"):
        read_study(setup.write("input.json", text))


@pytest.mark.parametrize(
    "doctype",
    [
        '<!DOCTYPE optimize [<!ENTITY a "x"><!ENTITY e "&a;&a;">]>',
        '<!DOCTYPE optimize [<!ENTITY e SYSTEM "in.tpl">]>',
        '<!DOCTYPE optimize SYSTEM "in.tpl">',
    ],
)
def test_entities_are_not_expanded(setup, doctype):
    setup.change("<optimize", f"{doctype}<optimize")
    setup.change('name="x"', 'name="&e;"')
    with pytest.raises(StudyError, match=r"line \d: XML entities are not expanded"):
        parsed(setup)


def test_the_standard_escapes_are_read(setup):
    setup.change('name="x"', 'name="a&amp;&#946;"')
    assert parsed(setup).variables[0].name == "a&β"


def test_doubtful_settings_are_read_as_mpcotool_does_and_noted(setup):
    setup.root('nitertions="3" tolerance="0,5" comment="mine"')
    setup.change('nsweeps="3"', 'nsweeps="3.9"')
    found, notes = read_setup(setup.file.read_text(), setup.folder)
    assert (found.method.iterations, found.method.tolerance, found.variables[0].levels) == (1, 0, 3)
    assert len(notes) == 3
    assert 'Did you mean "niterations"' in notes[-1]


def test_an_old_file_is_told_its_norm_only_where_that_matters(setup):
    setup.file.write_text(setup.file.read_text().replace("optimize", "calibrate"))
    assert not read_study(setup.file).diagnostics
    setup.change("<variable", '<experiment name="b" template1="in.tpl"/><variable')
    [note] = map(str, read_study(setup.file).diagnostics)
    assert "euclidian" in note
    assert 'norm="rms"' in note
    setup.root('norm="rms"')
    study = read_study(setup.file)
    assert (list(study.diagnostics), study.problem.combine) == ([], "rms")


def test_tausworthe_gives_the_check_value_of_gsl():
    assert next(itertools.islice(tausworthe(1), 9999, None)) == 2733957125


def test_whole_numbers_pass_over_the_words_that_would_bias_them():
    assert GslGenerator(iter([2**32 - 1, 0, 2**32 - 2**24])).integers(256, size=2).tolist() == [
        0,
        255,
    ]
