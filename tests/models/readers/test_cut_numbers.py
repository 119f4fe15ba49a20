import pytest

from calibrant.diagnostic import collecting
from calibrant.errors import OutputError
from calibrant.models.readers.instruction_cursor import InstructionCursor
from calibrant.models.readers.instruction_file import parse_instructions


def follow(line, instructions):
    parsed = parse_instructions(f"pif ~\nl1 {instructions}\n", "a.ins")
    return InstructionCursor(line, "a.out").follow(parsed)


@pytest.mark.parametrize(
    ("line", "instructions"),
    [
        (" -2.50", "[a]3:6"),
        ("x=-25", "[a]4:5"),
        (" -2.50", "[dum]1:2 [a]3:6"),
        ("1.0-2.50", "[a]5:8"),
        ("123.45", "[a]2:6"),
        ("123.45", "[a]1:3"),
        ("1.5E-03 7", "[a]1:3"),
        ("1.5E-03 7", "[a]1:3 [b]4:9"),
        ("1.5E+12", "[a]1:6"),
    ],
)
def test_columns_that_cut_a_number_are_an_error(line, instructions):
    with pytest.raises(OutputError, match=r"a.out, line 1: columns .* cut .*a.ins, line 2"):
        follow(line, instructions)


def test_columns_that_lose_only_decimals_give_a_warning():
    with collecting() as doubts:
        assert follow("123.45", "[a]1:5") == [123.4]
    assert "cut the last decimals off a (a.ins, line 2)" in str(doubts[0])


@pytest.mark.parametrize(
    ("line", "instructions", "expected"),
    [
        ("1.25-2.50", "[a]1:4 [b]5:9", [1.25, -2.5]),
        ("12.34567.891", "[a]1:6", [12.345]),
        ("12.34567.891", "[b]7:12", [67.891]),
        ("0.25D+020.30D+01", "[a]1:8", [25]),
        ("100200.5", "[dum]1:3 [b]4:8", [200.5]),
        ("2020-01-15", "[a]6:7", [1]),
        ("+2.5000 m", "[a]2:4", [2.5]),
    ],
)
def test_numbers_that_touch_are_read(line, instructions, expected):
    assert follow(line, instructions) == expected
