import shutil

import pytest

# y = a + b * t at t = 1 to 4, with a = 2 and b = 3 behind the observations.
CONTROL = """\
pcf
* control data
restart estimation
2 4 1 0 2
1 1 double point 1 0 0
10 2 0.3 0.01 10
10 10 0.001
0.1
0 0.01 3 3 0.01 3
0 0 0
* parameter groups
all relative 0.01 0 switch 2 parabolic
* parameter data
a none relative 1 -10 10 all 1 0 1
b log factor 2 0.1 10 all 1 0 1
* observation groups
early
late
* observation data
y1 5 1 early
y2 8 2 early
y3 11 0.5 late
y4 14 0 late
* model command line
awk -f line.awk in.dat > out.dat
* model input/output
in.tpl in.dat
out.ins out.dat
"""
MODEL = '{ for (t = 1; t <= 4; t++) printf "%.15g\\n", $1 + $2 * t }\n'


@pytest.fixture
def case(project):
    """A PEST project that does one run. Its phi is 2**2 + (2 * 3)**2 + (0.5 * 4)**2 = 44."""
    if not shutil.which("awk"):
        pytest.skip("awk is not installed")
    project.study = project.write("case.pst", CONTROL)
    project.results = project.folder / "case.calibrant"
    project.write("line.awk", MODEL)
    project.write("in.tpl", "ptf ~\n~a               ~ ~b               ~\n")
    project.write("out.ins", "pif @\nl1 !y1!\nl1 !y2!\nl1 !y3!\nl1 !y4!\n")
    return project
