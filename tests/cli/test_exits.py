import json
import sys

import pytest

from calibrant.cli import main


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [(["run", "none.toml"], "there is no study file"), (["run", ".", "--wrokers"], "--wrokers")],
)
@pytest.mark.parametrize("flags", [["--json"], []])
def test_with_json_bad_input_prints_an_object(monkeypatch, capsys, arguments, cause, flags):
    monkeypatch.setattr(sys, "argv", ["calibrant", *arguments, *flags])
    with pytest.raises(SystemExit) as ending:
        main()
    out, err = capsys.readouterr()
    assert ending.value.code == 2
    assert cause in err
    assert cause in json.loads(out)["error"] if flags else not out
