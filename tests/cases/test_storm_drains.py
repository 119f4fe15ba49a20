"""SWMM's Example 1, against flows that it gave with known values."""

import importlib.util
import re
import subprocess
import sys

import pytest

pytestmark = pytest.mark.skipif(
    not importlib.util.find_spec("swmm"), reason="swmm-toolkit is not installed"
)

TRUE = {"impervious": 62.0, "width": 340.0, "infiltration": 0.18}

# The package has no program of its own. Given no binary output, SWMM puts series in its report.
SWMM = "from swmm.toolkit import solver; solver.swmm_run('drains.inp', 'drains.rpt', '')"

STUDY = r"""
[model]
command = ["{{python}}", "-c", "SWMM"]
templates = { "drains.inp" = "drains.tpl" }

[parameters]
impervious = { min = 10, max = 90 }
width = { min = 50, max = 2000 }
infiltration = { min = 0.01, max = 0.6 }

[targets.outfall]
simulated = { file = "drains.rpt", regex = '^ +\d\d/\d\d/\d{4} +\S+ +(\S+)' }
observed = { file = "gauge.csv", column = "cfs" }
""".replace("SWMM", SWMM)


def template_of(example):
    """The input file with three placeholders, reporting only the pipe to the outfall."""
    for pattern, replacement, count in [
        (r"(RG1 +\d+ +\d+ +)50\b", r"\1{{impervious}}", 5),
        (r" 500( +0\.01 )", r" {{width}}\1", 8),
        (r"( 0\.7 +)0\.3 ", r"\1{{infiltration}} ", 7),
        (r"^(SUBCATCHMENTS|NODES) ALL", r"\1 NONE", 2),
        (r"^LINKS ALL", "LINKS 10", 1),
        (r"^(REPORT_STEP +)\S+", r"\g<1>00:15:00", 1),
    ]:
        example, made = re.subn(pattern, replacement, example, flags=re.MULTILINE)
        assert made == count, pattern
    return example


def true_flows(template, folder):
    """Simulate without Calibrant, so that a fault in it cannot cancel out."""
    folder.mkdir()
    (folder / "drains.inp").write_text(re.sub(r"{{(\w+)}}", lambda m: str(TRUE[m[1]]), template))
    subprocess.run([sys.executable, "-c", SWMM], cwd=folder, check=True, capture_output=True)
    table = (folder / "drains.rpt").read_text().split("<<< Link 10 >>>")[1]
    return [line.split()[2] for line in table.splitlines() if "/1998" in line]


@pytest.mark.slow
def test_three_known_values_are_recovered(fit, shared, tmp_path):
    template = template_of((shared / "data/swmm/Example1.inp").read_text())
    flows = true_flows(template, tmp_path / "truth")
    (tmp_path / "drains.tpl").write_text(template)
    (tmp_path / "gauge.csv").write_text("\n".join(["cfs", *flows, ""]))
    (tmp_path / "study.toml").write_text(STUDY)

    summary = fit("--seed", "1")

    # Kinematic-wave routing is rough: a change in the ninth digit moves flows by 0.01 cfs RMS.
    assert summary["best"] == pytest.approx(TRUE, rel=0.03)
    assert summary["loss"] < 0.02
    assert summary["metrics"][0]["pairs"] == 144
