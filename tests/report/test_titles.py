import calibrant as cb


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
