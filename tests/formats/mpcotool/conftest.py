import pytest

from calibrant.cli.mpcotoolbin import main
from tests.projects import Project

INPUT = """\
<?xml version="1.0"?>
<optimize simulator="sim" algorithm="sweep">
  <experiment name="data" template1="in.tpl"/>
  <variable name="x" minimum="0" maximum="2" nsweeps="3" precision="1"/>
</optimize>
"""
DISTANCE = """awk '{ print ($2 - 1.25) ^ 2 }' "$1" > "$2" """


class Setup(Project):
    """An input of one variable, and `mpcotoolbin` called on it in this process."""

    def __init__(self, folder, capsys):
        super().__init__(folder)
        self.file, self._capsys = self.write("input.xml", INPUT), capsys
        self.write("in.tpl", "@variable1@ @value1@\n")
        self.script("sim", DISTANCE)

    def script(self, name, text):
        self.write(name, f"{text}\n").chmod(0o755)  # with no #!, as MPCOTool allows

    def change(self, old, new):
        self.edit(old, new, self.file.name)

    def root(self, attributes):
        self.change('simulator="sim"', f'simulator="sim" {attributes}')

    def run(self, *words, status=0, threads=1):
        found = main(["-t", str(threads), str(self.file), *map(str, words)])
        self.out, self.err = self._capsys.readouterr()
        assert found == status, self.err
        return self

    def read(self, name):
        return (self.folder / name).read_text(encoding="utf-8")

    def column(self, index, name="variables"):
        return [line.split()[index] for line in self.read(name).splitlines()]

    @property
    def losses(self):
        return [float(each) for each in self.column(-1)]


@pytest.fixture
def setup(tmp_path, capsys):
    return Setup(tmp_path / "my set-up", capsys)
