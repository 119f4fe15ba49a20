import pytest

from calibrant.diagnostic import collecting
from calibrant.errors import StudyError
from calibrant.formats.parameter_table import read_parameter_table


def read(tmp_path, text):
    (tmp_path / "p.csv").write_text(text)
    return read_parameter_table(tmp_path / "p.csv")


def test_other_columns_are_passed_over_with_a_note(tmp_path):
    text = 'name,min,max,remarks,source,cost,cost\na,0,2,field survey,"Lab, 1999","1,234",2\n'
    with collecting() as notes:
        assert read(tmp_path, text) == {"a": {"min": 0, "max": 2}}
    assert '"remarks", "source", "cost"' in str(notes[0])


@pytest.mark.parametrize(
    ("column", "key"),
    [("strat", "start"), ("Initial value", "start"), ("log", "scale"), ("integers", "integer")],
)
def test_a_column_that_seems_meant_for_a_key_is_refused(tmp_path, column, key):
    with pytest.raises(StudyError, match=f'Did you mean "{key}"'):
        read(tmp_path, f"name,min,max,{column}\na,0,2,1\n")


@pytest.mark.parametrize(
    "title", ["Parameters, spring survey", "Run, 3", "Upper basin, north, final", "Parameter, list"]
)
@pytest.mark.parametrize("separator", [",", ";", "  "])
def test_a_title_with_a_comma_is_not_the_header(tmp_path, title, separator):
    table = "name,value\na,1\n".replace(",", separator)
    assert read(tmp_path, f"{title}\n{table}") == {"a": {"value": 1}}


@pytest.mark.parametrize(
    ("last", "names"),
    [("Total,1,5", "ab"), ("Sum:,,", "ab"), ("total,1,9", ["a", "b", "total"])],
)
def test_a_last_row_of_sums_is_no_parameter(tmp_path, last, names):
    with collecting() as notes:
        assert list(read(tmp_path, f"name,min,max\na,0,2\nb,1,3\n{last}\n")) == list(names)
    assert len(notes) == 3 - len(names)
