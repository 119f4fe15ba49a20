"""PEST projects, run as they are."""

import math
import shutil

import pytest

import calibrant as cb
from calibrant.formats.study_file import convert


def change(case, *pairs):
    for old, new in zip(pairs[::2], pairs[1::2], strict=True):
        case.edit(old, new, "case.pst")


def run(case, **flags):
    return cb.run(case.study, **{"workers": 1} | flags)


def by_group(result):
    return dict(zip(result.metrics.target, result.metrics.value, strict=True))


def residuals(case):
    from pyemu.pst.pst_utils import read_resfile

    return read_resfile(str(case.study.with_suffix(".rei")))


def values(case):
    from pyemu.pst.pst_utils import read_parfile

    return read_parfile(str(case.study.with_suffix(".par")))


def test_noptmax_0_is_one_run_whose_loss_is_phi(case):
    result = run(case)

    assert (len(result.runs), result.best, result.loss) == (1, {"a": 1, "b": 2}, 44)
    assert by_group(result) == {"early": 40, "late": 4}
    assert residuals(case).residual.to_dict() == {"y1": 2, "y2": 3, "y3": 4, "y4": 5}
    assert residuals(case).weight.tolist() == [1, 2, 0.5, 0]


def test_a_search_finds_the_values_and_a_second_run_resumes(case):
    change(case, "\n0 0.01", "\n20 0.01")

    first = case.json("run", "case.pst", "--workers", 2)
    second = run(case, workers=2).to_dict()

    assert first["method"] == "least-squares"
    assert first["best"] == pytest.approx({"a": 2, "b": 3})
    assert values(case).parval1.to_dict() == pytest.approx(first["best"], rel=1e-14)
    assert (second["study"], second["runs"]) == (first["study"], first["runs"])


def test_another_method_may_be_asked_for(case):
    change(case, "\n0 0.01", "\n20 0.01")

    assert run(case, method="auto", max_runs=12).method == "auto"


def test_new_weights_and_groups_rescore_the_stored_run(case):
    run(case)
    change(case, "0.5 late", "0 late", "8 2 early", "8 1 other")

    result = run(case)

    assert (result.to_dict()["study"], by_group(result)) == (1, {"early": 4, "other": 9})
    assert len(residuals(case)) == 4


def test_a_file_with_no_weights_has_a_phi_of_zero(case):
    change(case, "5 1 early", "5 0 early", "8 2 early", "8 0 early", "0.5 late", "0 late")

    assert run(case).loss == 0


@pytest.fixture
def elaborate(case):
    """Names that Python or Calibrant would not take, and every kind of parameter and prior."""
    change(
        case,
        *("2 4 1 0 2", "6 4 1 3 3"),
        *("a none relative 1 -10 10 all 1 0", "2A none relative 1 -10 10 all -2 3"),
        *("b log", "Lambda log"),
        "* observation groups",
        "k:1 tied factor 3 0 1 all 10 1 1\n"
        "seed fixed factor 1.5D0 0 1 all 2 -1 1\n"
        "run TIED factor 1 0 1 all 1 0 1\n"
        "pinned none factor 4 4 4 all 1 0 1\n"
        "K:1 lambda\nrun 2a\n* observation groups",
        "out.ins out.dat\n",
        "out.ins out.dat\n* prior information\n"
        "p1 2.0 * 2a - 1.0 * log(lambda)\n& = 1.0 3.0 known\n"
        "p2 -1 * 2A = 1 0.5 known\n"
        "p3 1.0 * 2a = 7 0 unused\n",
    )
    names = ("2a", "LAMBDA", "k:1", "seed", "run", "pinned")
    case.write("in.tpl", "ptf ~\n" + " ".join(f"~{name:20}~" for name in names) + "\n")
    return case


def test_prior_information_adds_to_phi_by_group(elaborate):
    result = run(elaborate)

    known = (3 * (2 - math.log10(2) - 1)) ** 2 + (0.5 * 2) ** 2
    assert result.loss == pytest.approx(44 + known)
    assert result.to_dict()["penalties"] == pytest.approx({"known": known})
    page = (elaborate.results / "report.html").read_text(encoding="utf-8")
    assert f'<th>known</th><td class="number strong">{known:.6g}<' in page
    table = residuals(elaborate)
    assert ((table.residual * table.weight) ** 2).sum() == pytest.approx(result.loss)
    assert table.modelled["p3"] == 1


def test_tied_fixed_scaled_and_offset_values_reach_the_model(elaborate):
    best = run(elaborate, method="sobol", max_runs=2).best

    written = list(map(float, (elaborate.results / "best/in.dat").read_text().split()))
    a, b = best["2a"], best["lambda"]
    assert written == pytest.approx([3 - 2 * a, b, 15 * b + 1, 2, a, 4])
    table = values(elaborate)
    expected = {"2a": a, "lambda": b, "k:1": 1.5 * b, "seed": 1.5, "run": a, "pinned": 4}
    assert table.parval1.to_dict() == pytest.approx(expected)
    assert (table.scale["2a"], table.offset["2a"]) == (-2, 3)


def test_a_converted_file_gives_the_same_loss_at_the_same_values(elaborate):
    text = convert(elaborate.study)
    flags = {"method": "sobol", "max_runs": 4, "seed": 1, "workers": 1}

    converted = cb.run(elaborate.write("other.toml", text), **flags)

    columns = ["2a", "lambda", "loss"]
    assert converted.runs[columns].equals(cb.run(elaborate.study, **flags).runs[columns])
    assert text.startswith("# Converted from case.pst")


def test_a_project_from_windows_runs(case):
    case.write("Model/RUN.BAT", "@echo off\ncd Model\nawk -f ..\\Line.awk IN.DAT > Out.Dat\n")
    case.write("Model/in.dat", "9 9\n")
    case.write("Model/OUT.DAT", "5\n8\n11\n14\n")
    change(
        case,
        *("awk -f line.awk in.dat > out.dat", r'""model\run" > nul"'),
        *("in.tpl in.dat", r".\IN.TPL 'model\In.dat'"),
        *("out.ins out.dat", r'Out.ins ".\MODEL\out.dat"'),
    )
    for name in ("case.pst", "in.tpl", "out.ins", "Model/RUN.BAT"):
        path = case.folder / name
        path.write_bytes(path.read_bytes().replace(b"\n", b"\r\n"))

    assert run(case).loss == 44


def test_a_model_beside_the_control_files_folder_is_copied_too(case):
    change(
        case,
        *("awk -f line.awk in.dat > out.dat", r"awk -f ..\line.awk ..\in.dat > out.dat"),
        *("in.tpl in.dat", r"..\in.tpl ..\in.dat"),
        *("out.ins", "../out.ins"),
    )
    (case.folder / "the fit").mkdir()
    case.study = case.study.rename(case.folder / "the fit/case.pst")

    assert run(case).loss == 44
    assert not (case.folder / "in.dat").exists()
    assert run(case).to_dict()["study"] == 1


def test_commands_run_in_turn_and_groups_may_span_files(case):
    case.write("out.ins", "pif @\nl1 !y1!\nl2 !y3!\n")
    case.write("even.ins", "pif @\nl2 !Y2!\n")
    case.write("last.ins", "pif @\nl1 !y4!\n")
    change(
        case,
        *("1 1 double point 1", "2 3 double point 2"),
        *("> out.dat\n", '> out.dat\n"tail -n 1 out.dat > last.dat"  # the end\n'),
        *("input/output\n", "input\nin.tpl again.dat\n"),
        *("out.ins", "* model output\neven.ins out.dat\nlast.ins last.dat\nout.ins"),
    )

    assert by_group(run(case)) == {"early": 40, "late": 4}


def test_a_command_that_is_only_for_derivatives_is_not_run(case):
    change(case, "> out.dat\n", "> out.dat\nfalse\n", "all 1 0 1", "all 1 0 2")

    result = run(case)

    assert result.loss == 44
    assert any("DERCOM" in warning for warning in result.warnings)


KEYWORD = """\
pcf version=2
* control data keyword
pestmode estimation
noptmax 0
ies_num_reals 50
* parameter data external
Tables\\par.csv
* observation data external
obs.txt sep=w missing_values=none
more.csv
* model command line
awk -f line.awk in.dat > out.dat
* model input external
in.csv
* model output
out.ins out.dat
* prior information external
prior.csv
"""


def test_a_keyword_file_takes_its_tables_from_outside(case):
    case.write("case.pst", KEYWORD)
    header = "\ufeffPARNME,partrans,parval1,parlbnd,parubnd,scale,partied,note\n"
    case.write("tables/par.csv", header + 'a,none,1,0,5,,,"x, y"\nb,tied,2,0,5,1,a,\n,,,\n')
    case.write("obs.txt", "obsnme obsval weight obgnme sd\ny1 5 1 early none\ny2 8 2 early 1\n")
    case.write("more.csv", "obgnme;obsnme;obsval;weight\nlate;y3;11;0.5\nlate;y4;14;0\n")
    case.write("in.csv", "pest_file,model_file\nin.tpl,in.dat\n")
    case.write("prior.csv", "pilbl,equation,weight,obgnme\np,1.0 * a = 3.0,2,known\n")

    result = run(case)
    assert result.loss == 44 + 16
    assert "IES_NUM_REALS" in result.warnings[0]

    case.edit(",2,known", ",1,known", "prior.csv")
    result = run(case)
    assert (result.loss, result.to_dict()["study"]) == (44 + 4, 1)

    case.edit("y4;14", "y4;1,4", "more.csv")
    with pytest.raises(cb.StudyError, match=r'case.pst: more.csv, line 3: OBSVAL is "1,4"'):
        run(case)


def test_a_keyword_file_from_pyemu_gives_the_same_phi(elaborate, monkeypatch):
    import pyemu

    monkeypatch.chdir(elaborate.folder)
    change(elaborate, "1.5D0", "1.5", "K:1 lambda", "k:1 lambda", "\n& =", " =")
    pyemu.Pst("case.pst").write("second.pst", version=2)

    assert cb.run("second.pst", workers=1).loss == pytest.approx(run(elaborate).loss)


def test_one_line_lists_what_is_ignored(case):
    change(
        case, "* parameter groups", "++max_run_fail(1) lambdas(1, 2)\n* lsqr\n1\n* parameter groups"
    )

    [line] = [warning for warning in run(case).warnings if "gnored" in warning]

    assert all(name in line for name in ("RLAMBDA1", "* lsqr", "++max_run_fail", "++lambdas"))


def test_pests_own_results_are_kept(case):
    case.write("case.par", "from PEST")

    run(case)
    run(case)

    assert (case.folder / "case.par.bak").read_text() == "from PEST"
    assert not (case.folder / "case.rei.bak").exists()


def test_an_unreadable_output_fails_the_run_with_both_places(case):
    case.edit("t <= 4", "t <= 3", "line.awk")

    with pytest.raises(cb.NoFitError, match=r"out.dat, line 3: .*\(out.ins, line 5\)"):
        run(case)
    assert not (case.folder / "case.par").exists()


def test_the_solar_cell_is_fitted_in_under_half_the_runs_of_pest(shared, tmp_path):
    if not shutil.which("ngspice"):
        pytest.skip("ngspice is not installed")
    for path in (shared / "cases/pest/solar-cell").iterdir():
        shutil.copyfile(path, tmp_path / path.name)

    result = cb.run(tmp_path / "cell.pst", workers=1, seed=1)

    assert result.loss == pytest.approx(15.54, abs=0.005)
    assert result.stopped == "finished"
    assert len(result.runs) < 747 / 2
