import json

import pytest

from calibrant.errors import OutputError
from calibrant.models.readers import READERS, reader_kind
from calibrant.validation import fields_of

LOG = "step 1 peak = 1.5D+01\r\nstep 2 peak = -2.0-100\r\nstep 3 peak = 7\r\n"
DOCUMENT = json.dumps(
    {
        "total": 3,
        "a.b": [[1, 2], [3, 4]],
        "wells": [{"id": "w1", "head": 1.5}, {"id": "w2", "head": "2.5"}],
        "by": {"p": 1, "q": 2},
    }
)


@pytest.fixture
def read(tmp_path):
    def read(text, **keys):
        (tmp_path / "out").write_bytes(text.encode())
        return READERS[reader_kind(keys)](file="out", **keys).read(tmp_path / "out")

    return read


@pytest.mark.parametrize(
    ("match", "expected"), [("all", [15, -2e-100, 7]), ("first", [15]), ("last", [7])]
)
def test_regex_takes_the_chosen_matches(read, match, expected):
    assert read(LOG, regex=r"peak = (\S+)$", match=match).values.tolist() == expected


def test_regex_can_capture_a_key(read):
    assert read(LOG, regex=r"^step (?P<key>\d+) peak = (\S+)").keys[0].tolist() == [1, 2, 3]


@pytest.mark.parametrize(
    ("keys", "values", "labels"),
    [
        ({"json": "total"}, [3], []),
        ({"json": "a.b"}, [1, 2, 3, 4], []),
        ({"json": "$.wells[-1].head"}, [2.5], []),
        ({"json": "wells.head", "key": "wells.id"}, [1.5, 2.5], [["w1", "w2"]]),
        ({"json": "by"}, [1, 2], [["p", "q"]]),
    ],
)
def test_json_follows_its_path(read, keys, values, labels):
    series = read(DOCUMENT, **keys)
    assert (series.values.tolist(), [key.tolist() for key in series.keys]) == (values, labels)


@pytest.mark.parametrize(
    ("text", "keys", "cause"),
    [
        ("", {"regex": "x"}, "is empty"),
        (LOG, {"regex": r"low = (\S+)"}, "nothing in out matches"),
        ("ok\npeak = ********", {"regex": r"peak = (\S+)"}, "line 2.*Fortran"),
        ("peak = 1.5e-3", {"regex": r"peak = ([\d.]+)"}, 'only "1.5" of a longer number'),
        (DOCUMENT[:40], {"json": "total"}, "truncated"),
        (DOCUMENT, {"json": "totl"}, 'Did you mean "total"'),
        ('{"ok": true}', {"json": "ok"}, "holds true, not a number"),
    ],
)
def test_unreadable_output_names_its_cause(read, text, keys, cause):
    with pytest.raises(OutputError, match=cause):
        read(text, **keys)


def test_each_reader_has_the_key_that_picks_it():
    assert all(key in fields_of(kind) for key, kind in READERS.items())


def test_fingerprints_are_those_in_earlier_stores():
    regex = READERS["regex"](file="o", factor=2, regex="x", match="last", missing=-9)
    assert regex.fingerprint() == '{"file":"o","regex":"x","match":"last","missing":-9.0}'
    table = READERS["table"](file="o", column="y", key="t", missing=-9)
    assert table.fingerprint() == '{"file":"o","column":"y","key":"t","missing":-9.0}'
