import pickle

import pytest

from calibrant.errors import StudyError, key_name
from calibrant.formats.study_file import read_study


def error_of(project):
    with pytest.raises(StudyError) as caught:
        read_study(project.study)
    return caught.value


@pytest.mark.parametrize(
    ("old", "new", "keys", "written"),
    [
        ("min = 0, max = 4", "min = 5, max = 4", ("parameters", "a", "min"), 2),
        ("min = 0, max = 4", 'min = 0, max = 4, scale = "x"', ("parameters", "a", "scale"), 3),
        ("[parameters]", '[parameters]\n"b.c: d" = [0, 1]', ("parameters", "b.c: d"), 2),
        ("[method]", '[[method]]\n[[method]]\nmax_time = "x"', ("method", 1, "max_time"), 3),
        ("[method]", '[constraints]\nlow = "z < 1"\n[method]', ("constraints", "low"), 2),
        ('command = "', 'command = "{{nothing}} ', ("model", "command"), 2),
    ],
)
def test_an_error_carries_its_file_and_key_path(decay, old, new, keys, written):
    decay.edit(old, new)
    error = pickle.loads(pickle.dumps(error_of(decay)))
    assert (error.file, error.keys) == (decay.study, keys)
    assert str(error) == f"study.toml: {key_name(keys[:written])}: {error.cause}"


def test_a_syntax_error_carries_its_line(decay):
    decay.study.write_text("[model]\ncommand = oops\n")
    error = error_of(decay)
    assert (error.line, error.keys) == (2, ())
    assert str(error) == f"study.toml: line 2: {error.cause}"


def test_stages_are_counted_from_one_in_messages():
    assert key_name(("method", 1, "points")) == "method 2.points"
