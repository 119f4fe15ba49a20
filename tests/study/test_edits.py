"""Edits to a model's files: between sittings, with --keep-runs, and while the study runs."""

import contextlib
import shutil
import sqlite3
import sys

import pytest

import calibrant as cb
from calibrant.study import added_files, edit_watch
from tests.projects import Project, same_runs

pytestmark = pytest.mark.skipif(not shutil.which("sh"), reason="the models are shell scripts")

STUDY = """
[model]
{model}
[parameters]
a = {{ min = 1, max = 6 }}
[targets.y]
observed = 6
{simulated}
[method]
name = "sweep"
points = 6
seed = 1
"""
COUNT = 'here=$(dirname "$0"); echo >> "$here/calls.log"\n'
PRINT = 'awk "BEGIN { print $k * $1 }"\n'


@pytest.fixture
def lay_out(tmp_path):
    def lay_out(model, files):
        project = Project(tmp_path / "project")
        simulated = "" if "function" in model else 'simulated = { file = "stdout" }'
        model = model.replace("HERE", str(project.folder))
        project.write("study.toml", STUDY.format(model=model, simulated=simulated))
        for name, text in files.items():
            project.write(name, text)
        return project

    return lay_out


@pytest.fixture
def script(lay_out):
    return lay_out('command = "sh ./sim.sh {{a}}"', {"sim.sh": f"{COUNT}k=2\n{PRINT}"})


def run(project, **keywords):
    return cb.run(project.study, **{"workers": 1} | keywords)


def study_of(result):
    return result.to_dict()["study"]


ON_PATH = "import os, sys\nsys.path.append(os.path.join(os.path.dirname(__file__), '..', 'lib'))\n"


@pytest.mark.parametrize(
    ("model", "files"),
    [
        ('command = "sh sim.sh {{a}}"\nin_place = true', {"sim.sh": f"k=2\n{PRINT}"}),
        ('command = "sh HERE/sim.sh {{a}} | cat"\nshell = true', {"sim.sh": f"k=2\n{PRINT}"}),
        (
            'command = "sh ./sim.sh {{a}}"',
            {"etc/values": "k=2", "sim.sh": f'. "$(dirname "$0")/etc/values"\n{PRINT}'},
        ),
        (
            'command = "sh ./sim.sh {{a}}"',
            {"inner.sh": f"k=2\n{PRINT}", "sim.sh": f'{COUNT}sh "$here/inner.sh" $1'},
        ),
        (
            'command = "sh ./sim.sh {{a}} ./data"',
            {"data/deep/k": "2", "sim.sh": f"k=$(cat $2/deep/k)\n{PRINT}"},
        ),
        (
            'command = "sh ./sim.sh {{a}} --k=HERE/k"',
            {"k": "2", "sim.sh": f"k=$(cat ${{2#*=}})\n{PRINT}"},
        ),
        (
            'function = "src/sim.py:f"',
            {
                "lib/on_path.py": "K = 2",
                "src/sim.py": f"{ON_PATH}import on_path\ndef f(a): return on_path.K * a",
            },
        ),
    ],
)
def test_the_fingerprint_alone_sees_what_a_model_reaches(lay_out, monkeypatch, model, files):
    monkeypatch.setattr("sys.path", list(sys.path))
    project, edited = lay_out(model, files), next(iter(files))
    assert run(project).best == {"a": 3}
    assert study_of(run(project, verify=False)) == 1
    project.edit("2", "3", edited)
    result = run(project, verify=False)
    assert result.best == {"a": 2}
    assert edited.rpartition("/")[2] in result.warnings[0]


def test_keep_runs_goes_on_after_a_comment_also_once_a_new_study_has_begun(script):
    first = run(script, max_runs=4)
    script.edit("k=2", "k=2 # the gain", "sim.sh")
    assert "--keep-runs" in run(script, max_runs=1).warnings[0]
    kept = run(script, keep_runs=True)
    assert (study_of(kept), script.calls) == (1, 4 + 1 + 3 + 2)
    assert kept.runs[:4].equals(first.runs)
    for old, new in [(" # the gain", ""), ("k=2", "k=2 # the gain")]:
        script.edit(old, new, "sim.sh")
        assert same_runs(run(script), kept)
        assert study_of(cb.load(script.study)) == 1


def test_keep_runs_is_refused_if_an_output_has_changed(script):
    run(script)
    script.edit("k=2", "k=3", "sim.sh")
    result = run(script, keep_runs=True)
    assert (study_of(result), result.best) == (2, {"a": 2})
    assert "cannot be kept" in result.warnings[1]
    calls = script.calls
    run(script, keep_runs=True)
    assert script.calls == calls + 1


def test_the_flags_reach_the_study(script):
    run(script)
    script.edit("k=2", "k=2 # the gain", "sim.sh")
    assert script.json("run", "study.toml", "--keep-runs", "--no-verify")["study"] == 1
    assert script.calls == 6


@pytest.mark.parametrize("edited", ["values.sh", "values.txt"])
@pytest.mark.parametrize("is_watched_rarely", [False, True])
def test_an_edit_stops_the_study_and_leaves_only_earlier_runs(
    lay_out, monkeypatch, edited, is_watched_rarely
):
    # The third run stands in for the user: it makes the edit, once.
    edit = f'[ $1 = 3.0 ] && [ -e "$here/new" ] && mv "$here/new" "$here/{edited}"\n'
    project = lay_out(
        f'command = "sh ./sim.sh {{{{a}}}} ./{edited}"',
        {"sim.sh": f"{COUNT}{edit}k=$(cat $2)\n{PRINT}", edited: "2", "new": "1"},
    )
    monkeypatch.setattr(edit_watch, "TIME_SHARE", 1e-12 if is_watched_rarely else 1e9)
    with pytest.raises(cb.CalibrantError, match=f"changed while the study ran .*{edited}"):
        run(project)
    assert cb.load(project.study).runs.loss.tolist() == ([4] if is_watched_rarely else [4, 2])
    project.write(edited, "2")
    assert run(project).runs.loss.tolist() == [4, 2, 0, 2, 4, 6]


def test_touching_a_file_is_no_edit(script):
    script.edit("k=2", 'k=2; touch "$0"', "sim.sh")
    assert len(run(script).runs) == script.calls == 6


@pytest.mark.parametrize("workers", [1, 2])
@pytest.mark.parametrize(
    "model",
    [
        'command = "sh ./sim.sh {{a}} ./out"',
        'command = "sh sim.sh {{a}} out"\nin_place = true',
        'command = "sh ./sim.sh {{a}} out"\nlinks = ["out"]',
    ],
)
def test_a_model_that_writes_among_its_files_is_not_taken_for_edited(lay_out, model, workers):
    own = "" if "links" in model else 'echo $$ > "$2/run-$1.txt"\n'
    project = lay_out(model, {"sim.sh": f"k=2; echo >> $2/log\n{own}{PRINT}", "out/log": ""})
    assert len(run(project, max_runs=3, workers=workers).runs) == 3
    for _ in range(2):
        result = run(project, workers=workers)
        assert (study_of(result), len(result.runs), result.best) == (1, 6, {"a": 3})
    assert (project.results / "best/stdout").read_text() == "6\n"
    assert len(run(project, workers=workers, fresh=True).runs) == 6


def test_a_study_of_the_first_release_keeps_resuming_though_it_logs_in_a_named_folder(lay_out):
    files = {"sim.sh": f"k=2; echo >> $2/log\n{PRINT}", "out/log": ""}
    project = lay_out('command = "sh ./sim.sh {{a}} ./out"', files)
    run(project)
    with contextlib.closing(sqlite3.connect(project.results / "runs.db")) as store, store:
        store.execute(
            "UPDATE studies SET about = json_remove(about, '$.verification'), "
            """fingerprint = json_remove(fingerprint, '$."input out/log"')"""
        )
    assert [study_of(run(project)) for _ in range(3)] == [1, 1, 1]


def test_a_function_may_make_a_log_in_a_folder_that_it_lists(lay_out):
    source = "def f(a):\n    with open('data/log', 'a') as log: log.write('.')\n    return 2 * a"
    project = lay_out('function = "sim.py:f"\nfiles = ["data"]', {"sim.py": source, "data/k": "2"})
    assert [study_of(run(project, max_runs=runs)) for runs in (2, 4, 6)] == [1, 1, 1]
    project.write("data/added", "by the user")
    assert study_of(run(project)) == 2


def test_an_input_that_is_written_in_place_is_no_part_of_the_model(lay_out):
    model = 'command = "sh sim.sh 1 k.sh"\nin_place = true\ntemplates = { "k.sh" = "k.tpl" }'
    project = lay_out(model, {"sim.sh": f". ./k.sh\n{PRINT}", "k.tpl": "k={{a}}"})
    assert [study_of(run(project, max_runs=runs)) for runs in (2, 4, 6)] == [1, 1, 1]


@pytest.mark.parametrize("is_listed_rarely", [False, True])
@pytest.mark.parametrize(
    "model",
    [
        'command = "sh ./sim.sh {{a}} ./data"',
        'command = "sh ./sim.sh {{a}} data"\nlinks = ["data"]',
    ],
)
@pytest.mark.parametrize("added", ["1", "2"])
def test_a_file_added_to_a_folder_stops_the_study_if_it_changes_the_outputs(
    lay_out, monkeypatch, model, added, is_listed_rarely
):
    # The third run stands in for the user. The model reads the last file of the folder.
    edit = '[ $1 = 3.0 ] && [ -e "$here/new" ] && mv "$here/new" "$here/data/late"\n'
    source = f"{COUNT}{edit}k=$(cat $2/* | tail -1)\n{PRINT}"
    project = lay_out(model, {"sim.sh": source, "data/early": "2\n", "new": added})
    monkeypatch.setattr(added_files, "TIME_SHARE", 1e-12 if is_listed_rarely else 1e9)
    if added == "2":
        assert [run(project).runs.loss.tolist() for _ in range(2)] == [[4, 2, 0, 2, 4, 6]] * 2
        assert study_of(cb.load(project.study)) == 1
        return
    with pytest.raises(cb.CalibrantError, match="late was added"):
        run(project)
    assert cb.load(project.study).runs.loss.tolist() == ([4] if is_listed_rarely else [4, 2])
    assert run(project).runs.loss.tolist() == [5, 4, 3, 2, 1, 0]


@pytest.mark.parametrize(("workers", "share"), [(3, 1e9), (1, 1e-12)])
def test_a_log_that_only_one_point_writes_is_no_edit(lay_out, monkeypatch, workers, share):
    source = f"k=2\n[ $1 = 2.0 ] && echo odd >> $2/log && sleep 0.3\n{PRINT}"
    project = lay_out('command = "sh ./sim.sh {{a}} ./out"', {"sim.sh": source, "out/log": ""})
    monkeypatch.setattr(edit_watch, "TIME_SHARE", share)
    assert run(project, workers=workers).runs.loss.tolist() == [4, 2, 0, 2, 4, 6]


SECOND_TARGET = '[targets.z]\nobserved = 4\nsimulated = { file = "stdout" }\n[method]'


def test_keep_runs_is_not_offered_for_runs_that_lack_a_new_targets_output(script):
    run(script)
    script.edit("[method]", SECOND_TARGET, "study.toml")
    assert "--keep-runs" not in run(script, max_runs=1).warnings[0]
    assert study_of(run(script, keep_runs=True, verify=False)) == 2


def test_keep_runs_goes_on_without_a_target(script):
    script.edit("[method]", SECOND_TARGET, "study.toml")
    run(script)
    script.edit(SECOND_TARGET, "[method]", "study.toml")
    result = run(script, keep_runs=True)
    assert (study_of(result), result.runs.loss.tolist()) == (1, [4, 2, 0, 2, 4, 6])
