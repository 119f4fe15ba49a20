"""Control files: those that others have published, and those with an error."""

import shutil

import pytest

import calibrant as cb
from calibrant.formats.pest.control import read_control
from calibrant.formats.study_file import read_study
from calibrant.problem.expression import Expression

pytestmark = pytest.mark.filterwarnings("ignore:::pyemu")

PRIOR = "out.ins out.dat\n* prior information\n"


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("pcf", "pfc", 'line 1: .* opens with "pcf"'),
        ("estimation", "prediction", "line 3: .* no prediction mode"),
        ("* parameter groups", "++opt_direction(max)\n* parameter groups", "line 11: .*pestpp-opt"),
        ("* parameter groups", "++MOU_generator(de)\n* parameter groups", "line 11: .*pestpp-mou"),
        ("estimation", "PARETO", "line 3: .* no Pareto mode"),
        ("estimation", "estimaton", 'line 3: PESTMODE .* Did you mean "estimation"'),
        ("0.1\n0 0.01 3 3 0.01 3\n", "", 'line 2: "\\* control data" has 6 lines'),
        ("\n0 0.01", "\n0.5 0.01", "line 9: NOPTMAX is 0.5"),
        ("a none", "a lin", 'line 14: PARTRANS is "lin"'),
        ("1 -10 10", "one -10 10", 'line 14: PARVAL1 is "one"'),
        ("1 -10 10", "11 -10 10", 'line 14: "a" starts at 11, outside'),
        ("10 all 1 0 1", "10 all", "line 14: there are 7 values, where 9"),
        ("10 all 1 0 1", "10 all 0 0 1", "line 14: the SCALE"),
        ("2 0.1 10", "2 0 10", 'line 15: "b" is log-transformed'),
        ("b log", "A log", 'line 15: "a" is also on line 14'),
        ("b log", "b tied", 'line 15: "b" is tied, but to nothing'),
        ("* observation groups", "b a\n* observation groups", "line 16: .* is not tied"),
        (
            "b log factor 2 0.1 10 all 1 0 1",
            "b tied f 2 0 9 all 1 0\nb b",
            "line 16: .* is tied\\.",
        ),
        ("late\n", "late late.cov\n", "line 18: .* covariance matrix late.cov"),
        ("* observation data", "* observation date", 'line 19: .* mean "observation data"'),
        ("8 2 early", "8 -2 early", 'line 21: the weight of "y2"'),
        ("y2 8", "Y1 8", 'line 21: "y1" is also on line 20'),
        ("y2 8", "y5 8", 'out.ins: line 3: "y2" is not in the control file'),
        ("b log", "c log", 'in.tpl: line 2: "b" is not in the control file'),
        ("awk -f line.awk in.dat > out.dat\n", "", "the section .* command line.* is missing"),
        ("awk -f", "hawk -f", 'line 25: there is no program "hawk"'),
        ("in.tpl", "inn.tpl", 'line 27: there is no template "inn.tpl".*Did you mean "in.tpl"'),
        ("in.tpl", "line.awk", 'line.awk: line 1: a template opens with "ptf"'),
        ("in.tpl in.dat", "in.tpl in.tpl", 'line 27: "in.tpl" is a template'),
        ("in.tpl in.dat", r"in.tpl C:\model\in.dat", "line 27: .* absolute path"),
        ("out.ins out.dat\n", "", "the section .* model input/output.* incomplete"),
        ("out.ins out.dat\n", PRIOR + "p 1 * a = 1", "line 30: this is not prior information"),
        ("out.ins out.dat\n", PRIOR + "p a = 1 1 g", 'line 30: cannot read "a"'),
        ("out.ins out.dat\n", PRIOR + "p 1 * a 2 * log(b) = 1 1 g", "line 30: cannot read"),
        ("out.ins out.dat\n", PRIOR + "p 1 * b = 1 1 g", r"line 30: .* Write log\(b\)"),
        ("out.ins out.dat\n", PRIOR + "p 1 * log(a) = 1 1 g", "line 30: .* not log-transformed"),
        ("out.ins out.dat\n", PRIOR + "p 1 * a + 1 * a = 1 1 g", 'line 30: "a" is twice'),
        ("out.ins out.dat\n", PRIOR + "p 1 * c = 1 1 g", 'line 30: "c" is not a parameter'),
    ],
)
def test_an_error_names_file_and_line(case, old, new, message):
    case.edit(old, new, "case.pst")

    with pytest.raises(cb.StudyError, match=f"^case.pst: {message}"):
        read_study(case.study)


@pytest.mark.parametrize(
    ("name", "old", "new", "message"),
    [
        ("in.tpl", "~b               ~", "", 'line 15: the parameter "b" is in no template'),
        ("out.ins", "!y3!", "", 'line 22: the observation "y3" is in no instruction file'),
    ],
)
def test_every_name_must_be_written_or_read(case, name, old, new, message):
    case.edit(old, new, name)

    with pytest.raises(cb.StudyError, match=message):
        read_study(case.study)


def test_a_start_that_fits_no_field_is_refused(case):
    case.edit("~a               ~", "~a~", "in.tpl")
    case.edit("1 -10 10", "-1000 -9000 10", "case.pst")

    with pytest.raises(cb.StudyError, match=r"in.tpl, line 2: a = -1000.0 does not fit in 3"):
        read_study(case.study)


def test_only_an_absolute_increment_becomes_a_step(case):
    assert read_study(case.study).problem.parameters["a"].step is None

    case.edit("all relative", "ALL absolute", "case.pst")

    assert read_study(case.study).problem.parameters["a"].step == 0.01


def test_an_equation_may_have_hundreds_of_terms(case):
    names = [f"k{i}" for i in range(500)]
    rows = "".join(f"{name} none factor 2 1 3 all 1 0\n" for name in names)
    text = case.study.read_text().replace("2 4 1 0", "502 4 1 1").replace("a none", rows + "a none")
    text += "* prior information\np " + "\n& + ".join(f"0.5 * {n}" for n in names) + " = 1 1 g"

    prior = read_control(text, case.folder).priors["p"]

    assert Expression(prior.expression)(dict.fromkeys(names, 2.0)) == 500


@pytest.fixture
def published(shared, tmp_path):
    shutil.copytree(shared / "data/pest", tmp_path / "pest", copy_function=shutil.copyfile)
    for folder in (tmp_path / "pest").glob("*/"):
        folder.chmod(0o755)
    return tmp_path / "pest"


@pytest.mark.parametrize(
    "name",
    ["control/AppleP", "control/main", "control/ryan", "tplins/pest", "secondary-marker/test"],
)
def test_published_files_are_read_as_pyemu_reads_them(published, name):
    import pyemu

    path = published / f"{name}.pst"
    expected = pyemu.Pst(str(path))

    control = read_control(path.read_text(), path.parent)

    assert control.settings.noptmax == expected.control_data.noptmax
    assert [(o.name, o.value, o.weight, o.group) for o in control.observations.values()] == [
        (o.obsnme, pytest.approx(o.obsval), pytest.approx(o.weight), o.obgnme)
        for o in expected.observation_data.itertuples()
    ]
    assert list(control.parameters) == expected.par_names
    for row in expected.parameter_data.itertuples():
        own = control.parameters[row.parnme]
        assert (own.transform, own.start) == (row.partrans, pytest.approx(row.parval1))
        assert (own.keys.get("factor", 1), own.keys.get("offset", 0)) == (row.scale, row.offset)
        if own.adjustable:
            assert (own.keys["min"], own.keys["max"]) == pytest.approx((row.parlbnd, row.parubnd))
        if own.transform == "tied":
            assert Expression(own.keys["expression"]).names == {row.partied}
    assert len(control.templates) == len(expected.template_files)
    assert len(control.instructions) == len(expected.instruction_files)


def test_a_published_file_that_cannot_run_is_refused_with_the_reason(published):
    with pytest.raises(cb.StudyError, match='line 22: the lower bound of "par1"'):
        read_study(published / "control/scale_offest_test.pst")


@pytest.mark.parametrize(
    ("folder", "counts", "obstacle"),
    [
        ("1_inequality", (11, 20, 0), ""),
        ("2_regularisation", (3, 16, 2), ""),
        ("3_column_aliases", (3, 2072, 0), '"kh_c" is not a parameter'),
        ("4_count_mismatch", (6, 6, 6), ""),
        ("5_group_covariance", (601, 75, 600), "covariance matrix p.cov"),
        ("6_reg_frac", (33, 63, 32), ""),
    ],
)
def test_published_files_in_other_modes_are_parsed(shared, folder, counts, obstacle):
    [path] = (shared / "data/pest/modes" / folder).glob("*.pst")

    control = read_control(path.read_text(), path.parent)

    assert tuple(map(len, (control.parameters, control.observations, control.priors))) == counts
    assert obstacle in str(control.obstacles[0]) if obstacle else not control.obstacles


@pytest.mark.parametrize(
    ("old", "new", "note"),
    [
        ("2 4 1 0 2", "3 4 1 0 2", "NPAR is 3 on line 4, but there are 2"),
        ("2 4 1 0 2", "2 1 1 0 2", "NOBS is 1 on line 4, but there are 4"),
        ("2 4 1 0 2", "2 4 1 1 2", "NPRIOR is 1 on line 4, but there are 0"),
        ("1 1 double", "2 1 double", "NTPLFLE is 2 on line 5, but there are 1"),
    ],
)
def test_a_wrong_count_is_noted_and_the_rows_are_used(case, old, new, note):
    case.edit(old, new, "case.pst")

    result = cb.run(case.study, workers=1)

    assert result.loss == 44
    assert any(note in warning for warning in result.warnings)


def test_an_option_in_a_comment_is_not_read(case):
    case.edit("* parameter groups", "++# opt_direction(max)\n* parameter groups", "case.pst")

    assert "opt_direction" not in read_control(case.study.read_text(), case.folder).settings.options


def test_the_templates_and_instructions_of_pest_plus_plus_give_its_values(published):
    folder = published / "tplins"
    (folder / "forward_run.py").write_text(
        "import shutil; shutil.copy('out1_copy.dat', 'out1.dat')"
    )

    result = cb.run(folder / "pest.pst", workers=1)

    expected = dict(map(str.split, (folder / "out1.dat.obf").read_text().splitlines()))
    rows = map(str.split, (folder / "pest.rei").read_text().splitlines()[4:])
    modelled = {row[0]: float(row[3]) for row in rows}
    expected = {name: float(text) for name, text in expected.items()}
    assert modelled == pytest.approx(expected | {"dummy_obs": 123456789.987654321}, rel=1e-6)
    assert (len(result.runs), result.best["k_05"]) == (1, 12.346)
    assert any("no Jacobian" in warning for warning in result.warnings)
    written = (folder / "pest.calibrant/best/hk_Layer_1.ref").read_text().splitlines()[0]
    assert len(written) == len((folder / "hk_Layer_1.ref.tpl").read_text().splitlines()[1])


def test_the_published_particle_matches_its_observations(published):
    folder = published / "secondary-marker"
    script = "import shutil; shutil.copy('freyberg.mpenpt_bak', 'freyberg.mpenpt')"
    (folder / "forward_run.py").write_text(script)

    assert cb.run(folder / "test.pst", workers=1).loss == 0
