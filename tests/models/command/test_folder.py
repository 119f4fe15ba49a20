"""A model that is a whole folder, of which each worker has a copy."""

import json
import sys

import pytest

import calibrant as cb
from calibrant.report.tables import write_table

pytestmark = pytest.mark.skipif(sys.platform == "win32", reason="the models are shell scripts")

STUDY = """\
[model]
command = 'COMMAND'
folder = "."
templates = { "in.txt" = "in.tpl" }

[parameters]
a = { min = 1, max = 5 }

[targets.y]
simulated = { file = "out.txt", regex = '(\\S+)' }
observed = 2

[method]
name = "sweep"
points = 5
"""


@pytest.fixture
def model(project):
    def make(command, files=()):
        project.write("study.toml", STUDY.replace("COMMAND", command))
        project.write("in.tpl", "{{a}}\n")
        for name, text in dict(files).items():
            project.write(name, "").write_bytes(text.encode())
        return project

    return make


def names_in(folder):
    return {path.name for path in folder.iterdir()}


def test_each_worker_keeps_one_copy_and_the_original_is_untouched(model, tmp_path):
    log = tmp_path / "places"
    project = model(f"pwd >> {log}; cat data/zero in.txt > out.txt", {"data/zero": "0"})

    result = cb.run(project.study, workers=2)

    assert (result.best, result.loss) == ({"a": 2}, 0)
    assert len(set(log.read_text().splitlines())) <= 2
    assert names_in(project.folder) == {"study.toml", "in.tpl", "data", "study.calibrant"}
    assert names_in(project.results / "best") >= {"in.txt", "out.txt", "stdout", "stderr"}
    assert "data" not in names_in(project.results / "best")


def test_an_old_output_is_never_read(model):
    project = model("if grep -q 1.0 in.txt; then cp in.txt OUT.TXT; fi", {"Out.txt": "2"})

    runs = cb.run(project.study, workers=1).runs

    assert list(runs.status[runs.status == "ok"].index) == [1]


def test_results_are_neither_copied_nor_fingerprinted(model):
    project = model("ls > seen; cp in.txt out.txt; cat seen", {"case.pst": "", "case.dat": ""})
    first = cb.run(project.study, workers=1)
    for name in ("out.txt", "in.txt", "case.par", "CASE.REC", "case.rei.3", "case.2.par.csv"):
        project.write(name, "1")
    project.write("other.toml", STUDY)
    project.write("summary.json", json.dumps(first.to_dict(), indent=2))
    first.report(project.folder / "fit.html")
    project.write("summary.txt", str(first))
    noisy = cb.calibrate(lambda k, rng: k + rng.random(), {"k": (0, 1)}, method="sobol", max_runs=4)
    project.write("noisy.log", str(noisy))
    write_table(first.runs, project.folder / "runs.csv")

    assert cb.run(project.study, workers=1).to_dict()["study"] == first.to_dict()["study"]
    seen = (project.results / "best/stdout").read_text().split()
    assert set(seen) == {"case.dat", "in.tpl", "in.txt", "seen"}

    project.write("case.dat", "edited")
    assert "file case.dat" in cb.run(project.study, workers=1).warnings[0]


def test_a_failed_run_keeps_the_models_own_log(model):
    project = model("cp in.txt out.txt; echo dry > model.lst; ! grep -q 3.0 in.txt", {"big": ""})

    cb.run(project.study, workers=1)

    kept = names_in(project.results / "failed/run-3")
    assert kept == {"in.txt", "out.txt", "model.lst", "stdout", "stderr", "failure.txt"}


def test_a_copy_is_not_used_again_after_a_timeout(model):
    project = model(
        "mkdir lock && { ! grep -q 3.0 in.txt || sleep 60; } && mv in.txt out.txt && rmdir lock"
    )
    project.model_keys("timeout = 1.5")

    assert cb.run(project.study, workers=1).to_dict()["failed"] == 1


SCRIPT = "#!/bin/sh\r\ncat in.txt > out.txt\r\n"
BATCH = """\
@echo off
REM don't mind this
if exist Work\\mid.txt del /q Work\\mid.txt
set Name=mid.txt
copy /Y IN.TXT work\\mid.txt > nul
cd WORK
call ..\\bin\\Post %name% %1
cd..
if errorlevel 1 exit /b 1
echo It's done (at last)
pause
""".replace("\n", "\r\n")


@pytest.mark.parametrize(
    ("command", "files"),
    [
        ("model", {"model": SCRIPT}),
        ("MODEL.EXE", {"model.exe": "MZ", "model": SCRIPT}),
        (r".\Bin\model > NUL", {"bin/model.sh": SCRIPT}),
        ("sh Model.sh", {"model.sh": SCRIPT}),
        ("model.bat", {"model.bat": SCRIPT}),
        ("copy IN.TXT mid & type mid > out.txt", {}),
        ("model.py", {"model.py": "open('out.txt', 'w').write(open('in.txt').read())"}),
        (
            "cmd /c run out.txt",
            {"Run.BAT": BATCH, "work/mid.txt": "9", "bin/post.bat": "type %1 > %~dp0../%2"},
        ),
    ],
)
def test_commands_from_windows_run(model, command, files):
    result = cb.run(model(command, files).study, workers=1)

    assert (result.best, result.loss) == ({"a": 2}, 0)


def test_a_program_named_like_a_command_of_windows_is_itself(model):
    assert cb.run(model("md", {"md": SCRIPT}).study, workers=1).loss == 0


def test_a_batch_file_deletes_no_more_than_it_would_on_windows(model, tmp_path):
    (tmp_path / "kept").touch()
    files = {
        "run.bat": "rd full\nrd /q /s old\nif not exist old copy full\\f out.txt\n"
        "call clean\nexit 0",
        "clean.bat": f"del %unset_variable%{tmp_path}\\kept",
        "full/f": "2",
        "old/f": "",
    }

    assert cb.run(model("run", files).study, workers=1).loss == 0
    assert (tmp_path / "kept").exists()


def test_the_shells_own_backslashes_are_left_alone(model):
    project = model(r'sed "s/\.0/.5/" in.txt > out.txt')

    assert cb.run(project.study, workers=1).loss == 0.5


def test_an_input_can_be_opened_as_the_folder_spells_it(model):
    project = model("model", {"model": "#!/bin/sh\ncat In.TXT > out.txt", "In.TXT": "9"})

    assert cb.run(project.study, workers=1).loss == 0


@pytest.mark.parametrize(
    ("command", "files", "message"),
    [
        ("solver", {}, 'there is no program "solver"'),
        ("solver", {"solver.exe": "MZ"}, "solver.exe is a Windows program"),
        ("run", {"run.bat": "echo\r\ngoto end\r\n"}, 'run.bat: line 2: this use of "goto"'),
        ("run", {"run.bat": "solver in.txt"}, 'run.bat: line 1: there is no program "solver"'),
    ],
)
def test_what_cannot_run_here_is_refused_at_once(model, command, files, message):
    with pytest.raises(cb.StudyError, match=message):
        cb.run(model(command, files).study)
