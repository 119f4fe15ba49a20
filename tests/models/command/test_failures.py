import pytest

from calibrant.models.command.failures import missing_output

BACKTRACE = "\n#0  0x7f4f704218c2 in ???\n#1  0xffffffffffffffff in ???\n"
NO_FILE = "Fortran runtime error: Cannot open file 'a.nml'"
FLAGS = "Note: The following floating-point exceptions are signalling: IEEE_INVALID_FLAG\n"


@pytest.mark.parametrize(
    ("stdout", "stderr", "said"),
    [
        ("step 1\n ERROR: reaeration too low\n", FLAGS, "ERROR: reaeration too low"),
        ("", f"At line 9\n{NO_FILE}\n\nError termination. Backtrace:{BACKTRACE}", NO_FILE),
        ("", f"Program received signal SIGSEGV\n\nBacktrace for this error:{BACKTRACE}", None),
        ("step 1\nstep 2\n", "", None),
    ],
)
def test_the_cause_is_what_the_program_said_and_not_its_backtrace(tmp_path, stdout, stderr, said):
    for name, text in {"stdout": stdout, "stderr": stderr, "reach.nml": ""}.items():
        (tmp_path / name).write_text(text)
    error = missing_output(tmp_path / "reach.out", ["reach.nml"], tmp_path)
    words = f', and the command ended with "{said}"' if said else ""
    assert (
        str(error) == f"the output file reach.out is missing{words}. Its folder holds: reach.nml."
    )
