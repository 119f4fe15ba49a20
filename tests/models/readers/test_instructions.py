"""The instruction language."""

import shutil

import pytest
from hypothesis import given
from hypothesis import strategies as st

from calibrant.errors import OutputError, StudyError
from calibrant.models.readers.instruction_cursor import InstructionCursor
from calibrant.models.readers.instruction_file import parse_instructions
from calibrant.models.readers.instructions import InstructionsReader


def follow(instructions, output):
    return InstructionCursor(output, "m.out").follow(
        parse_instructions(f"pif @\n{instructions}", "m.ins")
    )


def read(instructions, output, **keys):
    reader = InstructionsReader(file=output.name, instructions=instructions.name, **keys)
    series = reader.loaded(instructions.parent).read(output)
    return dict(zip(map(str.lower, series.keys[0]), series.values.tolist(), strict=True))


@pytest.mark.parametrize(
    ("instructions", "output", "values"),
    [
        ("l2 !a!\nL1\nl1 !b!", "0\n1\n2\n3", [1, 3]),
        ("@x@ !a!\n@x@ !b!", "x 1 x 2\nX 3\nx 4", [1, 4]),
        ("@ x @ !a!", "ax 1\n x 2", [2]),
        ("@t=@ @h=@ !a!", "h= 1 t=\nt= 2\nt= h= 3", [3]),
        ("@t=@\n& @h=@ !a!", "t= 2\nh= 1\nt= h= 3", [3]),
        ("l1 !a!\n& !b!\n\n& w w !c!", "1 2 3 4", [1, 2, 4]),
        ("l1 w !a!", "  1 2", [1]),
        ("l1 w !a!", "1\t 2", [2]),
        ("l1 w !a!", "1,2 3", [3]),
        ("l1 w !a!", "1,2,3", [2]),
        ("l1 t4 !a!", "abcd12 3", [12]),
        ("l1 [a]1:3 [b]4:7 !c!", "1.5-2.53.5", [1.5, -2.5, 3.5]),
        ("l1 [a]1:9", " 1.5  ", [1.5]),
        ("l1 (a)4:5 !b!", " -123.5 7", [-123.5, 7]),
        ("l1 (a)1:4", "   123.5", [123.5]),
        ("l1 (a)1:1 (b)3:5", "1.5 2.5", [1.5, 2.5]),
        ("l1 t3 (a)4:5", "-123.5", [-123.5]),
        ("@x=@ (a)3:4 @%@", "x=12.5%", [12.5]),
        ("l1 !a! @%@ !b! @-@ !c!", "21.5% -3-4", [21.5, -3, 4]),
        ("l1 !a!\n& @m@", "21.5m", [21.5]),
        ("l1 !DUM! !dum! [dum]9:9 !dummy!", "text 1,2x3", [3]),
        ("l1 !a! !b! !c! !d!", "1.0D-3 1.0-100 -.5d+2 +2.5+101", [1e-3, 1e-100, -50, 2.5e101]),
        ("l1 @,@!a!@,@!b!", "0,1,2", [1, 2]),
        ("l1 [h(1)]1:1 (h[2])3:3 ! c !", "1 2 3", [1, 2, 3]),
        ("l1 [a]4:5 [dum]6:7", "\u00b0C1234", [12]),
    ],
)
def test_instructions_find_their_values(instructions, output, values):
    assert follow(instructions, output) == values


@pytest.mark.parametrize(
    ("instructions", "output", "message"),
    [
        ("l1\nl2 !a!", "1\n2\n", r"m.out, line 2: the file ends here.*\(m.ins, line 3\)"),
        ("l1\n@x@ !a!", "x 1\ny", 'line 2: no line from here on holds "x"'),
        ("l1 @x@ !a!", "y\nx 1", 'line 1: there is no "x"'),
        ("@t@ !a! @h@ !b!", "t 1\nt 1 h 2", 'line 1: there is no "h"'),
        ("l1 !a!\n& !b!", "1\n2", r"line 1: the line ends before b \(m.ins, line 3\)"),
        ("l1 w !a!", "12", "w finds no blank"),
        ("l1 t9 !a!", "1 2", "ends before column 9"),
        ("l1 !a! t1 !b!", "123", "would move back"),
        ("l1 (a)2:3", "1   2", "columns 2 to 3 hold nothing for a"),
        ("l1 [a]1:3", "1 2", 'a is "1 2", which is not a number'),
        ("l1 !a!", "21.5%", "not a number"),
        ("l1 !a!", "*****", "Fortran's mark"),
        ("l1 !a!", "NaN", "a is NaN"),
    ],
)
def test_an_output_that_does_not_suit_fails_with_both_places(instructions, output, message):
    with pytest.raises(OutputError, match=message):
        follow(instructions, output)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("ptf @\nl1 !a!", "line 1: an instruction file opens"),
        ("pif !\nl1 !a!", "line 1: an instruction file opens"),
        ("pif @\n\n!a!", "line 3: a line cannot begin"),
        ("pif @\n& !a!", 'line 2: "&" has no line'),
        ("pif @\nl1 !a! l1", 'line 2: "l1" must come first'),
        ("pif @\nl0 !a!", "line 2: .* does not move"),
        ("pif @\n@x !a!", "line 2: a marker is not closed"),
        ("pif @\nl1 @@", "line 2: a marker is empty"),
        ("pif @\nl1 [a]5:2", "line 2: the columns"),
        ("pif @\nl1 !a", 'line 2: "!a" is not an instruction'),
        ("pif @\nl1 !a!\nl1 !A!", 'line 3: "A" is already read on line 2'),
    ],
)
def test_a_mistake_names_file_and_line(text, message):
    with pytest.raises(StudyError, match=f"m.ins: {message}"):
        parse_instructions(text, "m.ins")


cells = st.tuples(
    st.floats(-1e200, 1e200),
    st.sampled_from(["free", "fixed", "semi", "tab", "marked", "dum", "blank"]),
    st.text(" \t", min_size=1, max_size=3),
    st.sampled_from("eEdD"),
    st.booleans(),
)


@given(
    st.lists(st.tuples(st.integers(0, 2), st.booleans(), st.lists(cells, max_size=5)), max_size=4)
)
def test_any_mix_of_items_reads_back_what_was_written(rows):
    lines, instructions, values = [], "", []
    for skipped, by_marker, row in rows:
        lines += ["row 7"] * skipped
        line = "row:"
        instructions += "\n@row:@" if by_marker else f"\nl{skipped + 1} t4"
        for value, how, gap, letter, continued in row:
            name, text = f"v{len(values)}", repr(value).replace("e", letter)
            line += {"fixed": "", "tab": f"{gap}9 x", "marked": f"{gap}k="}.get(how, gap)
            first, last = len(line) + 1, len(line) + len(text)
            line += text + {"marked": "m", "fixed": ""}.get(how, ",")
            item = {
                "free": f"!{name}!",
                "blank": f"w !{name}!",
                "fixed": f"[{name}]{first}:{last}",
                "semi": f"({name}){last}:{last + 3}",
                "tab": f"t{first - 1} !{name}!",
                "marked": f"@k=@ !{name}! @m@",
                "dum": "!dum!",
            }[how]
            instructions += ("\n& " if continued else " ") + item
            values += [] if how == "dum" else [value]
        lines.append(line)

    assert follow(instructions, "\n".join(lines)) == values


@given(
    st.lists(
        st.sampled_from(["l1", "\n", "&", "w", "t3", "@", "!", "!a!", "[b]2:4", "(c)1:2", "x"])
    ),
    st.text("12.-e ,x\n\u00e9"),
)
def test_nothing_gives_any_other_kind_of_error(words, output):
    try:
        values = follow("l1 " + " ".join(words), output)
    except (StudyError, OutputError):
        return
    assert all(isinstance(value, float) for value in values)


def test_columns_are_bytes_as_in_pest_whatever_the_encoding(tmp_path):
    (tmp_path / "m.ins").write_text(
        "pif @\r\n@\u00b0C@ [dum]3:3 [a]4:5 [dum]6:6\r\n", encoding="utf-16"
    )
    for encoding, value in (("utf-8", 12), ("cp1252", 23)):
        (tmp_path / "m.out").write_text("\u00b0C1234\r\n", encoding=encoding)
        assert read(tmp_path / "m.ins", tmp_path / "m.out") == {"a": value}


PUBLISHED = [
    *((f"instructions/head{n}.hds.ins", f"instructions/head{n}.hds") for n in range(1, 6)),
    ("instructions/out1.dat.ins", "instructions/out1.dat"),
    ("instructions/primary.dat.ins", "instructions/primary.dat"),
    ("secondary-marker/out1.dat.ins", "secondary-marker/out1.dat_bak"),
    ("secondary-marker/out2.dat.ins", "secondary-marker/out2.dat_bak"),
    ("secondary-marker/freyberg.mpenpt.ins", "secondary-marker/freyberg.mpenpt_bak"),
    ("tplins/out1.dat.ins", "tplins/out1_copy.dat"),
    ("tplins/out1dum.dat.ins", "tplins/out1_copy.dat"),
    ("tplins/AOC_obs.txt.ins", "tplins/AOC_obs_copy.txt"),
]


@pytest.mark.filterwarnings("ignore:::pyemu")
@pytest.mark.parametrize("names", PUBLISHED, ids=lambda names: names[0])
def test_published_files_are_read_as_pyemu_reads_them(shared, tmp_path, names):
    from pyemu.pst.pst_utils import InstructionFile

    instructions, output = (tmp_path / name for name in ("m.ins", "m.out"))
    for name, copy in zip(names, (instructions, output), strict=True):
        shutil.copyfile(shared / "data/pest" / name, copy)

    expected = InstructionFile(str(instructions)).read_output_file(str(output))

    assert read(instructions, output) == expected.obsval.to_dict()


def test_further_separators_delimit_numbers(shared):
    folder = shared / "data/pest/secondary-marker"

    values = read(folder / "out3.dat.ins", folder / "out3.dat_bak", separators="|")

    first, second = 1962323.838381852, 1012443.579448908
    assert list(values.values()) == [1, first, first, 32, second, second]
