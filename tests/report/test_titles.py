import numpy as np

import calibrant as cb
from calibrant.report.figures.fit import observed_and_simulated
from calibrant.report.figures.pairs import pairs_of


def test_labels_and_units_are_stored_and_shown(tmp_path):
    cb.calibrate(
        lambda k: [k, 2 * k, 3 * k],
        {"k": {"min": 0, "max": 5, "label": "Conductivity <b>", "unit": "m/d"}},
        {"flow": [1.1, 1.9, 3.2]},
        targets={"flow": {"label": "Discharge", "unit": "m3/s"}},
        store=tmp_path / "runs.db",
        max_runs=20,
        seed=1,
    )
    result = cb.load(tmp_path / "runs.db")
    assert "k: Conductivity <b> (m/d)" in str(result)
    assert "flow: Discharge (m3/s)" in str(result)
    result.report(tmp_path / "report.html")
    page = (tmp_path / "report.html").read_text(encoding="utf-8")
    assert "k: Conductivity &lt;b&gt; (m/d)" in page
    assert "flow: Discharge (m3/s)" in page
    assert '"Discharge (m3' in page  # the axis


def test_figures_mark_limits(tmp_path):
    (tmp_path / "o.csv").write_text("t,c\n1,<0.5\n2,3\n3,4\n4,>40\n")
    result = cb.calibrate(
        lambda a: a * np.array([0.1, 3, 4, 50]),
        {"a": (0, 2)},
        targets={"c": {"observed": {"file": str(tmp_path / "o.csv"), "key": "t"}}},
        method="sobol",
        max_runs=2,
    )
    traces = observed_and_simulated(pairs_of(result._summary.fits))["data"]
    drawn = {each["marker"]["symbol"]: each["y"] for each in traces if "marker" in each}
    assert drawn == {"circle": [3, 4], "triangle-down": [0.5], "triangle-up": [40]}
