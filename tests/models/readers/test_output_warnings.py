import gzip

from typer.testing import CliRunner

import calibrant as cb
from calibrant.cli.app import app
from calibrant.models.readers import READERS

STUDY = """
[model]
command = "cat out.csv"
templates = { "out.csv" = "out.tpl" }
[parameters]
k = { min = 0, max = 3 }
[targets.y]
simulated = { file = "stdout", column = "q", where = { well = ["A", "Z"] } }
observed = [1]
"""
WARNING = "stdout: No row has"


def test_a_warning_about_an_output_reaches_the_user(tmp_path):
    (tmp_path / "out.tpl").write_text("well,q\nA,{{k}}\nB,2\n")
    (study := tmp_path / "study.toml").write_text(STUDY)
    for command in (["check"], ["run", "--workers", "2", "--max-runs", "6"]):
        assert WARNING in CliRunner().invoke(app, [*command, str(study)]).output
    assert sum(WARNING in each for each in cb.load(study).warnings) == 1
    assert WARNING in next(tmp_path.rglob("*.html")).read_text()


def test_a_regex_and_a_line_read_gzipped_text(tmp_path):
    (path := tmp_path / "log.gz").write_bytes(gzip.compress(b"4\npeak = 2.5\n"))
    assert READERS["regex"](file="", regex=r"= (\S+)").read(path).values.tolist() == [2.5]
    assert READERS["line"](file="", line=1).read(path).values.tolist() == [4]
