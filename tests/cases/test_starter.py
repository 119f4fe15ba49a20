"""The study that plain `calibrant init` writes."""

import re

import pytest


def test_starter_runs_as_it_is(calibrant, fit):
    calibrant("init")

    assert fit("--seed", "1", "--max-runs", "50")["best"] == pytest.approx(
        {"rate": 0.05, "room": 21}, rel=0.02
    )


def test_keys_that_the_starter_suggests_are_valid(calibrant, tmp_path):
    calibrant("init")
    study, template = tmp_path / "study.toml", tmp_path / "input.tpl"
    # `function` and the second `simulated` replace keys; `lid` is text, which this model refuses.
    suggestion = r"^# (?!function|simulated|lid)(?=\w+ = |\[)"
    study.write_text(re.sub(suggestion, "", study.read_text(), flags=re.MULTILINE))
    template.write_text(template.read_text().replace("{{initial}}", "{{initial}}{{cups}}"))
    (tmp_path / "mesh.dat").touch()

    calibrant("check", "study.toml")
