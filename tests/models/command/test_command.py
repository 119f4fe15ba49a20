import json

import pytest

import calibrant as cb


def run(project, **keywords):
    return cb.run(project.study, **{"workers": 1} | keywords)


def test_best_holds_the_best_runs_files(decay):
    result = run(decay, workers=2)
    best = decay.results / "best"
    assert (
        result.best == {"a": 2, "b": 0.5} == json.loads((best / "calibrant-best.json").read_text())
    )
    assert (best / "in.txt").read_text() == "a=2.0\nb=0.5\n"
    assert (best / "out.csv").read_text().startswith("t,y\n0,2.0\n")
    assert not list(decay.results.glob(".running*"))
    assert not (decay.folder / "out.csv").exists()


def test_commands_run_in_turn_with_files_and_links(project):
    project.write("data/one.txt", "1")
    project.write("mesh/ten.txt", "10")
    project.write(
        "add.sh",
        '#!/bin/sh\necho "sum = $(( $(cat data/one.txt) + $(cat mesh/ten.txt) + $(cat $1) ))"',
    ).chmod(0o755)
    project.write(
        "study.toml",
        r"""
        [model]
        commands = [["sh", "-c", "echo {{n}} > n-{{run}}.txt"], '.\add.sh n-{{ run }}.txt']
        files = ['data\one.txt']
        links = ["mesh/"]
        [parameters]
        n = { min = 1, max = 5, integer = true }
        [targets.sum]
        simulated = { file = "stdout", regex = 'sum = (\S+)' }
        observed = 14
        [method]
        name = "sweep"
        """,
    )
    assert run(project).best == {"n": 3}
    assert (project.results / "best/mesh").is_symlink()
    assert (project.folder / "mesh/ten.txt").exists()


def test_experiments_have_their_own_folders_templates_and_observations(decay):
    decay.write("half.tpl", "a={{half}}\nb={{b}}\n")
    decay.write("obs-full.csv", "t,y\n0,2\n")
    decay.write("obs-half.csv", "t,y\n0,1\n2,0.36787944\n")
    decay.edit("obs.csv", "obs-{{experiment}}.csv")
    decay.edit(
        "[targets",
        'half = { expression = "a / 2" }\n[experiments.full]\n'
        '[experiments.half]\ntemplates = { "in.txt" = "half.tpl" }\n[targets',
    )
    result = run(decay)
    assert result.loss < 1e-8
    assert decay.calls == 2 * len(result.runs) == 18
    assert (decay.results / "best/half/in.txt").read_text() == "a=1.0\nb=0.5\n"


def test_records_values_as_asked_and_as_written_and_runs_each_written_point_once(decay):
    decay.write("in.tpl", "a={{a:.0f}}\nb={{b:.1f}}\n")
    decay.edit("points = 3", "points = { a = 8, b = 1 }")
    runs = run(decay).runs
    assert runs.a.tolist() == [0, 1, 2, 3, 4]
    assert runs["a.asked"][2] == pytest.approx(4 / 7)
    assert decay.calls == 5


def test_a_seed_placeholder_makes_the_model_stochastic(decay):
    decay.write("in.tpl", "a={{a}}\nb={{b}}\nseed={{seed}}\n")
    result = run(decay)
    assert f"seed={result.runs.seed[5]}" in (decay.results / "best/in.txt").read_text()
    assert len(run(decay, seed=2).runs) == 18
    assert decay.calls == 18 + 1  # the verification run


def test_in_place_runs_in_the_study_folder_and_ignores_an_old_output(decay):
    decay.model_keys("in_place = true")
    decay.hook("if a == 4: sys.exit()")
    result = run(decay, workers=4)
    assert (result.runs.status == "failed").tolist() == [False, False, True] * 3
    assert (decay.folder / "in.txt").exists()
    assert (decay.results / "best/in.txt").read_text() == "a=2.0\nb=0.5\n"


@pytest.mark.parametrize("listed", ['"out.csv"', '"."', '"*.csv"'])
def test_an_old_output_among_the_files_is_never_read(decay, listed):
    decay.write("out.csv", (decay.folder / "obs.csv").read_text())
    decay.model_keys(f"files = [{listed}]")
    decay.hook("sys.exit()")
    with pytest.raises(cb.NoFitError, match=r"out\.csv is missing"):
        run(decay)


@pytest.mark.parametrize(
    ("fault", "cause"),
    [
        ("sys.exit('solver diverged')", "exited with status 1: solver diverged"),
        ("open('out.csv', 'w').write('t,y\\n' + ''.join(rows)); sys.exit(3)", "status 3"),
        ("os.abort()", "SIGABRT"),
        ("sys.exit()", "is missing"),
        ("open('out.csv', 'w'); sys.exit()", "empty"),
        ("rows = []", "out.csv"),
        ("rows = rows[:3]", "outside the simulated period"),
        ("rows[-1] = '4'", "out.csv"),
        ("rows[2] = '2,NaN\\n'", "at t 2 is NaN"),
        ("rows[2] = '2,Infinity\\n'", "at t 2 is infinite"),
        ("rows[0] = '0,********\\n'", "********"),
    ],
)
def test_a_bad_run_is_failed_with_its_cause_and_the_study_goes_on(decay, fault, cause):
    decay.edit("points = 3", "points = { a = 3, b = 1 }")
    decay.hook(f"if a == 0: {fault}")
    runs = run(decay).runs
    assert runs.status.tolist() == ["failed", "ok", "ok"]
    assert runs.loss.isna().tolist() == [True, False, False]
    assert cause in runs.cause[1]


def test_a_table_cut_inside_its_last_number_is_failed_if_the_model_ends_its_lines(decay):
    decay.edit("points = 3", "points = { a = 3, b = 1 }")
    decay.hook("if a == 2: rows[-1] = rows[-1][:-2]")
    assert ["truncated" in cause for cause in run(decay).runs.cause] == [False, True, False]
    decay.edit("if a == 2", "if True", "sim.py")
    assert run(decay).runs.status.tolist() == ["ok"] * 3


def test_the_first_failed_runs_are_kept_whole(decay):
    decay.hook("if a != 2: sys.exit('no convergence')")
    run(decay)
    kept = sorted((decay.results / "failed").iterdir())
    assert len(kept) == 5
    assert (kept[0] / "in.txt").read_text() == "a=0.0\nb=0.0\n"
    assert (kept[0] / "stderr").read_text() == "no convergence\n"
    summary = (kept[0] / "failure.txt").read_text()
    assert "status 1" in summary
    assert "sim.py" in summary


def test_retries_repeat_a_flaky_run(decay):
    decay.model_keys("retries = 2")
    decay.hook("if len(open(log.name).readlines()) % 3: rows[1] = '1,nan\\n'")
    decay.edit("points = 3", "points = 2")
    assert run(decay).runs.status.tolist() == ["ok"] * 4
    assert decay.calls == 12


def test_an_argument_that_was_not_brought_along_gets_advice(decay):
    decay.edit("./sim.py", "./sim.py obs.csv")
    decay.hook("open(sys.argv[1])")
    with pytest.raises(cb.NoFitError, match=r'write "./obs.csv", or list it under files'):
        run(decay, max_runs=1)


@pytest.mark.parametrize(
    "command",
    [
        'command = "./keep.sh {{word}}"',
        'shell = true\ncommand = "./keep.sh {{word}} | cat"',
        "shell = true\ncommand = './keep.sh \"{{word}}\"'",
        "shell = true\ncommand = \"./keep.sh '{{word}}'\"",
        "shell = true\ncommand = 'echo \"$(./keep.sh {{word}})\"'",
    ],
)
def test_a_value_never_becomes_shell_syntax(project, command):
    words = ["two  words", "$(echo ran)", "`echo ran`", "a; echo ran", 'it\'s "so"', "*"]
    project.write(
        "keep.sh", '#!/bin/sh\nprintf "%s\\n" "$1" >> "$(dirname "$0")/seen"; echo $#'
    ).chmod(0o755)
    project.write(
        "study.toml",
        f"[model]\n{command}\n[parameters]\nword = {{ choices = {json.dumps(words)} }}\n"
        "[targets.n]\nsimulated = { file = 'stdout', regex = '(\\d+)' }\n[method]\nname = 'sweep'",
    )
    assert run(project).runs.loss.tolist() == [1] * len(words)
    assert (project.folder / "seen").read_text().splitlines() == words


def test_a_format_too_coarse_for_the_bounds_is_a_mistake(decay):
    decay.edit("{{b}}", "{{b:.0f}}", "in.tpl")
    decay.edit("min = 0, max = 1", "min = 0.1, max = 0.4")
    with pytest.raises(cb.StudyError, match="writes min and max both as 0"):
        run(decay)
