import calibrant as cb

STUDY = """
[model]
function = "model.py:model"
[parameters]
x = [0, 1]
[method]
name = "sweep"
points = 101
"""
MODEL = """
import os

def model(x):
    if x > 0.99 and not os.environ.get("MENDED"):
        raise MemoryError
    if x > 0.8 and round(100 * x) % 2:
        raise OverflowError(f"at {x}")
    if 0.2 < x < 0.6 and round(100 * x) % 2:
        raise ValueError(f"step {x} diverged")
    return x
"""


def test_failed_keeps_an_example_of_each_kind_until_a_retry_mends_it(project, monkeypatch):
    project.write("study.toml", STUDY)
    project.write("model.py", MODEL)

    def kinds():
        texts = project.folder.glob("study.calibrant/failed/*/failure.txt")
        return sorted(path.read_text().split()[6].rstrip(":") for path in texts)

    cb.run(project.study, workers=1)
    assert kinds() == ["MemoryError", "OverflowError", *["ValueError"] * 5]
    monkeypatch.setenv("MENDED", "1")
    done = project.json("run", "study.toml", "--workers", 1, "--retry-failed")
    assert (done["runs"], done["failed"]) == (101, 30)
    assert kinds() == ["OverflowError", *["ValueError"] * 5]
