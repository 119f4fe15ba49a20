import math
import os
import signal
import subprocess
import sys
from pathlib import Path

import pytest

import calibrant as cb
from calibrant.cli.mpcotoolbin import main
from calibrant.engine.store.store import opened
from calibrant.formats.study_file import convert
from tests.formats.mpcotool.conftest import DISTANCE

SWEPT = [1.5625, 0.0625, 0.5625]
RANDOM = 'algorithm="Monte-Carlo" nsimulations="2"'


def test_writes_its_files_beside_the_input_and_prints_the_result(setup):
    setup.run()
    assert setup.read("variables").splitlines()[1] == "1.0 6.25000000000000e-02"
    assert setup.out == setup.read("result")
    assert setup.out.startswith(
        "x min=1 max=1\nBest result\nerror = 6.250000000000000e-02\nx = 1.0\n"
    )
    assert setup.read("optimal-0-0") == "x 1.0\n"
    assert cb.load(setup.file).best == {"x": 1.0}


def test_every_spelling_of_the_seed_overrules_the_file(setup):
    setup.change('algorithm="sweep"', f'{RANDOM} seed="3"')
    for words in (["-seed", 7007, "-nthreads", 1], ["--seed=7007", "--nthreads=1"], ["-s", 7007]):
        assert setup.run(*words).column(0) == ["1.7", "0.3"]
    assert setup.run().column(0) != ["1.7", "0.3"]


def test_both_output_files_can_be_named(setup):
    setup.root('result_file="mine"')
    setup.run("r.txt", "v.txt")
    assert setup.read("r.txt") == setup.out
    assert len(setup.column(0, "v.txt")) == 3
    assert not {"mine", "variables"} & set(os.listdir(setup.folder))  # noqa: PTH208


@pytest.mark.parametrize(
    ("words", "status", "message"),
    [
        (["--fast", "a"], 1, "no option --fast"),
        (["--nthreads", "0", "a"], 1, "at least 1"),
        (["a", "--seed"], 1, "whole number"),
        ([], 2, "one to three"),
        (["a", "b", "c", "d"], 2, "one to three"),
        (["absent.xml"], 2, "no input file absent.xml"),
    ],
)
def test_a_bad_command_line_exits_with_its_cause(words, status, message, capsys):
    assert main(words) == status
    assert message in capsys.readouterr().err


def test_a_refused_input_leaves_the_old_result_alone(setup):
    setup.write("result", "old")
    setup.change('maximum="2"', 'maximum="two"')
    assert "input.xml: line 4" in setup.run(status=2).err
    assert setup.read("result") == "old"


def test_unreadable_output_is_a_failed_run_and_not_a_perfect_fit(setup):
    setup.change('maximum="2" nsweeps="3"', 'maximum="6" nsweeps="7"')
    setup.root('norm="maximum"')
    setup.script(
        "sim",
        """read name x < "$1"; case $x in
        0*) echo nan > "$2";; 1*) ;; 2*) : > "$2";; 3*) echo error > "$2";;
        4*) printf '\\n0\\n' > "$2";; 5*) exit 3;; 6*) echo ' -0x1p1 m' > "$2"; exit 9;; esac""",
    )
    assert setup.run().losses == [math.inf] * 6 + [2]
    assert "x = 6.0" in setup.out
    assert "6 of 7 runs failed" in setup.err


def test_the_evaluator_never_scores_a_simulator_that_crashed(setup):
    setup.root('evaluator="score" niterations="2"')
    setup.script("sim", "echo 'no licence' >&2; exit 1")
    setup.script("score", 'echo 0 > "$3"')
    setup.write("output-1-0", "left by an earlier run")
    assert "no licence" in setup.run(status=1).err
    assert "Best result" not in setup.out


def test_a_timeout_ends_a_run_that_hangs(setup):
    setup.root('timeout="1.5"')
    setup.script("sim", f'grep -q 0.0 "$1" && sleep 60; {DISTANCE}')
    assert setup.run().losses == [math.inf, *SWEPT[1:]]


def test_threads_share_no_files_and_the_cleaner_takes_nothing_needed(setup):
    setup.root('evaluator="bin/my score" cleaner="tidy"')
    setup.change('name="data"', 'name="tables/it\'s $HOME; 1.dat"')
    setup.write("tables/it's $HOME; 1.dat", "10\n")
    setup.write("tables/offset", "100\n")
    setup.script(
        "sim",
        f'echo hello; [ -e busy ] && exit; cp "$1" busy; sleep 0.1; set busy "$2"; {DISTANCE}',
    )
    setup.script(
        "bin/my score",
        """cat "$1" "$2" tables/offset | awk '{s += $1} END {printf "%f", s}' > "$3" """,
    )
    setup.script("tidy", "echo 0; rm -f busy output-* result-*")
    assert setup.run(threads=2).losses == [110 + each for each in SWEPT]


@pytest.mark.parametrize("script", ['cp "$2" "$3"', 'cp ../level "$3"'])
def test_files_above_the_folder_are_found_and_an_edit_of_them_is_noticed(setup, script):
    setup.root('evaluator="score"')
    setup.change('name="data"', 'name="../level"')
    setup.script("score", script)
    for level in (4, 5):
        (setup.folder.parent / "level").write_text(f"{level}\n")
        assert cb.run(setup.file, workers=2).loss == level


def test_every_input_of_every_experiment_is_written_whatever_its_bytes(setup):
    slots = 'template1="in.tpl" template2="odd" template3="empty" input4="in.tpl"'
    setup.change('template1="in.tpl"/>', f'{slots}/><experiment name="data" {slots}/>')
    setup.change('name="x"', 'name="100%s"')
    (setup.folder / "odd").write_bytes(b"caf\xe9 {{x}} and more text \0 @value1@\r\n")
    setup.write("empty", "")
    setup.script("sim", f'grep -q @value1@ "$4" && [ -f "$3" ] && set "$1" "$5" && {DISTANCE}')
    assert "100%s = 1.0" in setup.run().out
    for e in range(2):
        assert [(setup.folder / f"optimal-{k}-{e}").read_bytes() for k in range(4)] == [
            b"100%s 1.0\n",
            b"caf\xe9 {{x}} and more text \0 1.0\r\n",
            b"",
            b"@variable1@ @value1@\n",
        ]
    assert list(setup.folder.glob("input.calibrant/best/data/output-*"))


def test_fixed_unused_and_awkwardly_named_variables_keep_their_places(setup):
    more = """<variable name="run" minimum="1e40" maximum="1e40" nsweeps="1" precision="0"/>
    <variable name="x" minimum="-0.01" maximum="1" nsweeps="2" precision="1"/></optimize>"""
    setup.change("</optimize>", more)
    setup.write("in.tpl", "@variable1@ @value1@ @variable2@ @value2@ @variable3@\n")
    assert setup.run().losses == SWEPT * 2
    assert setup.column(2) == ["-0.0"] * 3 + ["1.0"] * 3
    assert setup.read("optimal-0-0") == f"x 1.0 run {1e40:.0f} x\n"
    assert "no effect" in setup.err


def test_climbing_moves_a_variable_that_has_no_range_up_to_its_absolute_bound(setup):
    setup.root('climbing="coordinates" nfinal_steps="2"')
    setup.change(
        'maximum="2" nsweeps="3"', 'maximum="0" nsweeps="1" step="0.5" absolute_maximum="0.96"'
    )
    assert setup.run().column(0) == ["0.0", "-0.5", "0.5", "0.5", "1.0"]


@pytest.mark.parametrize(("given", "text"), [('format="%.2le"', "6.67e-01"), ("", "6.666667e-01")])
def test_an_early_file_writes_values_in_its_format(setup, given, text):
    setup.change('nsweeps="3" precision="1"', f'sweeps="4" {given}')
    setup.file.write_text(setup.file.read_text().replace("optimize", "calibrate"))
    assert setup.run().column(0)[1] == text
    assert setup.losses[1] == pytest.approx((float(text) - 1.25) ** 2, rel=1e-5)


def test_thousands_of_repeated_points_are_all_listed(setup):
    setup.change('algorithm="sweep"', 'algorithm="Monte-Carlo" nsimulations="6000" niterations="4"')
    setup.change('precision="1"', 'precision="0"')
    assert len(setup.run().losses) == 24_000


def test_the_threshold_is_strict_and_cancels_the_climb(setup):
    setup.root('threshold="1.5625" climbing="coordinates" nsteps="9" nbest="3" niterations="5"')
    setup.change('name="x"', 'name="x" step="0.1"')
    assert setup.run().losses == SWEPT[:2]
    assert setup.out.startswith("x min=0 max=1\n")
    assert setup.out.count("Best result") == 1


def test_a_killed_run_resumes_and_a_finished_one_is_done_anew(setup, tmp_path):
    calls, pid = tmp_path / "calls", tmp_path / "pid"
    kill = f"[ $(wc -l < {calls}) = 3 ] && kill -9 $(cat {pid}) && sleep 60"
    setup.script("sim", f"echo >> {calls}; {kill}; {DISTANCE}")
    program = Path(sys.executable).with_name("mpcotoolbin")
    killed = subprocess.run(
        ["sh", "-c", f'echo $$ > {pid}; exec "$0" -nthreads 1 input.xml', program],
        cwd=setup.folder,
        timeout=120,
    )
    assert killed.returncode == -signal.SIGKILL
    assert setup.losses == SWEPT[:2]
    assert (setup.run().losses, len(calls.read_text())) == (SWEPT, 5)  # one to verify
    assert (setup.run().losses, len(calls.read_text())) == (SWEPT, 8)


def test_two_runs_in_one_folder_do_not_collide(setup):
    (setup.folder / "input.calibrant").mkdir()
    with opened(setup.folder / "input.calibrant/runs.db"):
        assert setup.run().losses == SWEPT


def test_calibrant_run_extends_a_study_that_its_budget_cut_short(setup):
    assert cb.run(setup.file, workers=1, max_runs=1).best == {"x": 0}
    assert "x = 0.0" in setup.read("result")
    result = cb.run(setup.file, workers=1)
    assert (len(result.runs), result.warnings, setup.losses) == (3, [], SWEPT)


@pytest.mark.parametrize(
    ("norm", "loss"),
    [("", 5), ('norm="maximum"', 4), ('norm="p" p="3"', 91 ** (1 / 3)), ('norm="rms"', 12.5**0.5)],
)
def test_a_converted_study_gives_the_same_loss(setup, norm, loss):
    setup.root(f'{norm} evaluator="score" climbing="coordinates" nsteps="1"')
    setup.change('name="data"', 'name="3" weight="-1" template1="in.tpl"/><experiment name="-4"')
    setup.change('name="x"', 'name="x" step="0.25"')
    setup.script("score", """awk -v k="$2" '{ print k * $1 }' "$1" > "$3" """)
    text = convert(setup.file)
    assert text.count("\n# ") > 5
    runs = cb.run(setup.write("input.toml", text), workers=1).runs
    assert runs.x.tolist()[:3] == [0, 1, 2]
    assert len(runs) > 3
    assert runs.loss.tolist() == pytest.approx((loss * (runs.x - 1.25) ** 2).tolist())


@pytest.mark.parametrize(
    "algorithm",
    [
        f'{RANDOM} niterations="2" nbest="2" tolerance="0.1"',
        'algorithm="genetic" npopulation="4" ngenerations="2" mutation="0.25" reproduction="0" '
        'adaptation="0"',
    ],
)
def test_a_converted_study_keeps_the_method_and_its_size(setup, algorithm):
    setup.change('algorithm="sweep"', algorithm)
    setup.change('precision="1"', 'nbits="20"')
    result = cb.run(setup.write("input.toml", convert(setup.file)), workers=1)
    assert (result.method, len(result.runs)) in [("monte-carlo", 4), ("genetic", 5)]


def test_a_sweep_whose_arithmetic_overshoots_its_limit_still_runs_the_last_point(setup):
    setup.change('minimum="0" maximum="2"', 'minimum="-900.1" maximum="0.3" absolute_maximum="0.3"')
    setup.change(' precision="1"', "")
    assert setup.run().column(0)[-1] == f"{-900.1 + 2 * ((0.3 + 900.1) / 2):.14f}"
    assert math.inf not in setup.losses
