import numpy as np
import pytest
from flopy.utils import BinaryHeader, HeadFile

from calibrant.errors import OutputError, StudyError
from calibrant.tables import TableLayout, read_series

HEADS = np.arange(3 * 2 * 4 * 5).reshape(3, 2, 4, 5) + 0.5
TIMES = [0.1, 1.5, 30.0]


def write(path, precision, arrays):
    with path.open("wb") as file:
        for step, time in enumerate(TIMES):
            for text, array in arrays.items():
                for layer, values in enumerate(array[step], 1):
                    place = {"kstp": 1, "kper": step + 1, "pertim": 1, "totim": time, "ilay": layer}
                    BinaryHeader.create(
                        "head", precision, text=text.rjust(16), nrow=4, ncol=5, **place
                    ).tofile(file)
                    values.astype("f4" if precision == "single" else "f8").tofile(file)
    return path


def read(path, **keys):
    return read_series(path, TableLayout(**keys), output=True)


@pytest.mark.parametrize("precision", ["single", "double"])
def test_one_cell_is_what_flopy_reads(tmp_path, precision):
    path = write(tmp_path / "a.hds", precision, {"HEAD": HEADS})
    series = read(path, select={"layer": 2, "row": 3, "column": 4})
    with HeadFile(path) as file:
        assert series.values.tolist() == file.get_ts((1, 2, 3))[:, 1].tolist()
    assert (series.key_names, series.keys[0].tolist()) == (("time",), TIMES)


def test_one_time_is_keyed_by_layer_row_and_column(tmp_path):
    path = write(tmp_path / "a.hds", "single", {"HEAD": HEADS, "DRAWDOWN": -HEADS})
    series = read(path, variable="drawdown", select={"time": 0.1})
    assert series.key_names == ("layer", "row", "column")
    cells = tuple(key.astype(int) - 1 for key in series.keys)
    assert np.array_equal(series.values, -HEADS[0][cells])
    with pytest.raises(StudyError, match=r"head\(time, layer, row, column\).*drawdown"):
        read(path, variable="concentration")


def test_dry_and_inactive_cells_have_no_value(tmp_path):
    heads = HEADS.copy()
    heads[:2, 0, 0, 0] = 1e30, -1e30
    path = write(tmp_path / "a.hds", "single", {"HEAD": heads})
    series = read(path, select={"layer": 1, "row": 1, "col": 1})
    np.testing.assert_array_equal(series.values, [np.nan, np.nan, 80.5])


@pytest.mark.parametrize("lost", [1, 160, 200, 212])
def test_a_truncated_file_fails_the_run(tmp_path, lost):
    path = write(tmp_path / "a.hds", "double", {"HEAD": HEADS})
    path.write_bytes(path.read_bytes()[:-lost])
    with pytest.raises(OutputError, match="truncated"):
        read(path, select={"layer": 1, "row": 1, "column": 1})
