"""An external Python script against the 1978 boarding-school counts."""

import pandas as pd
import pytest


def test_sir_script_reaches_the_least_squares_optimum(calibrant, fit, tmp_path):
    calibrant("init", "--example", "influenza", ".")

    summary = fit("--max-runs", "70")

    assert summary["loss"] == pytest.approx(17.159, abs=5e-4)
    assert summary["best"]["beta"] == pytest.approx(1.669, abs=1e-3)
    assert summary["best"]["gamma"] == pytest.approx(0.443, abs=1e-3)
    assert summary["failed"] == 0
    serial, unequal = summary["warnings"]
    assert serial.startswith("The residuals of in_bed are autocorrelated (0.65 at lag 1)")
    assert unequal.startswith("The residuals of in_bed are heteroscedastic")
    ready = (tmp_path / "study.calibrant" / "best" / "input.txt").read_text()
    assert f"beta = {summary['best']['beta']!r}" in ready


def test_shipped_counts_are_the_published_ones(calibrant, shared, tmp_path):
    calibrant("init", "--example", "influenza", ".")

    published = pd.read_csv(shared / "data/epidemic/influenza_england_1978_school.csv")

    assert pd.read_csv(tmp_path / "flu.csv", comment="#")["in_bed"].equals(published["in_bed"])
