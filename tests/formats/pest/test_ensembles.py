"""PEST++'s `ies_` options and files, with pyemu as the other side."""

import numpy as np
import pandas as pd
import pytest

import calibrant as cb
from calibrant.formats.pest.matrices import read_covariance, read_matrix
from calibrant.formats.study_file import read_study

pytestmark = pytest.mark.filterwarnings("ignore:::pyemu")

COVARIANCE = np.array([[4, 0.3], [0.3, 0.04]])  # of a, and of log10(b)


@pytest.fixture
def ies(case):
    """Set NOPTMAX and `++` options."""

    def change(options, noptmax=2):
        case.edit("\n0 0.01", f"\n{noptmax} 0.01", "case.pst")
        case.edit("out.ins out.dat\n", f"out.ins out.dat\n++{options}\n", "case.pst")
        return case

    return change


def run(case, **flags):
    return cb.run(case.study, **{"workers": 1, "seed": 1} | flags)


def table(case, suffix):
    return pd.read_csv(
        case.folder / f"case.{suffix}.csv", index_col=0, converters={"real_name": str}
    )


def test_pyemu_reads_the_ensembles_and_finds_the_same_phi(ies):
    import pyemu

    case = ies("ies_num_reals(12) ies_no_noise(false) forecasts(y4)")
    result = run(case)
    pst = pyemu.Pst(str(case.study))

    assert (result.method, len(result.runs)) == ("ensemble-smoother", 36)
    for number in range(3):
        values = pyemu.ParameterEnsemble.from_csv(pst, str(case.folder / f"case.{number}.par.csv"))
        outputs = pyemu.ObservationEnsemble.from_csv(
            pst, str(case.folder / f"case.{number}.obs.csv")
        )
        assert outputs.y4.to_numpy() == pytest.approx((values.a + 4 * values.b).to_numpy())
        phi = table(case, "phi.actual").loc[number]
        assert phi[outputs.index].tolist() == pytest.approx(outputs.phi_vector.tolist())
        assert phi["mean"] == pytest.approx(result.iterations["mean"][number])
    assert values.a.to_numpy() == pytest.approx(result.ensemble["a"])
    assert result.forecasts.loc["y4", "mean"] == pytest.approx(outputs.y4.mean())
    assert table(case, "phi.actual")["base"][0] == 44
    noisy = table(case, "obs+noise")
    measured = (((table(case, "2.obs") - noisy) * [1, 2, 0.5, 0]) ** 2).sum(axis=1)
    assert table(case, "phi.meas").loc[2, noisy.index].tolist() == pytest.approx(measured.tolist())
    assert noisy.loc["base"].tolist() == [5, 8, 11, 14]
    assert noisy.y2.std() == pytest.approx(0.5, rel=0.5)
    base = pyemu.pst_utils.read_parfile(str(case.folder / "case.2.base.par"))
    assert base.parval1.tolist() == pytest.approx(table(case, "2.par").loc["base"].tolist())
    pst.set_res(str(case.folder / "case.2.base.rei"))
    assert pst.phi == pytest.approx(phi["base"])


def test_it_resumes_beside_its_own_files_and_keeps_those_of_pestpp(ies):
    case = ies("ies_num_reals(6)")
    case.write("case.0.par.csv", "theirs")

    first, second = run(case, max_runs=12), run(case)

    assert [each.to_dict()["study"] for each in (first, second)] == [1, 1]
    assert second.iterations.runs.tolist() == [6, 12, 18]
    assert [path.read_text() for path in case.folder.glob("*.bak")] == ["theirs"]
    assert any("without noise" in each for each in second.warnings)


def test_the_prior_is_normal_about_parval1(ies):
    prior = read_study(ies("ies_num_reals(6) par_sigma_range(8)").study).problem.gaussian_prior

    assert prior.mean == pytest.approx([1, np.log10(2)])
    assert prior.sd == pytest.approx([20 / 8, 2 / 8])


@pytest.mark.parametrize(
    ("name", "writer"),
    [("p.cov", "to_ascii"), ("p.jcb", "to_binary"), ("p.jcb", "to_coo"), ("p.bin", "to_dense")],
)
def test_parcov_is_read_by_name_in_each_format(ies, name, writer):
    import pyemu

    case, matrix = ies(f"ies_num_reals(6) parcov({name})"), np.eye(3)
    matrix[1:, 1:] = COVARIANCE[::-1, ::-1]
    getattr(pyemu.Cov(matrix, names=["other", "B", "a"]), writer)(str(case.folder / name))

    prior = read_study(case.study).problem.gaussian_prior

    assert prior.times(np.eye(2)) == pytest.approx(COVARIANCE)


@pytest.mark.parametrize("writer", ["to_binary", "to_coo", "to_dense", "to_ascii"])
def test_a_rectangular_matrix_keeps_its_rows_and_columns(tmp_path, writer):
    import pyemu

    values, path = (
        np.arange(6.0).reshape(2, 3),
        tmp_path / ("m.mat" if "ascii" in writer else "m.jcb"),
    )
    getattr(pyemu.Matrix(values, ["r0", "r1"], ["a", "b", "c"]), writer)(str(path))

    matrix = read_matrix(path)

    assert (matrix.rows, matrix.columns) == (["r0", "r1"], ["a", "b", "c"])
    assert matrix.dense.tolist() == values.tolist()


def test_an_uncertainty_file_has_both_kinds_of_block_with_their_multipliers(project):
    project.write("m.mat", "2 2 1\n1 5.0D-1\n0.5 1\n* row and column names\nx\ny\n")
    path = project.write(
        "p.unc",
        "# prior\r\nSTART STANDARD_DEVIATION\r\n std_multiplier 2\r\n A 1.5\r\n"
        "END STANDARD_DEVIATION\r\n"
        'START COVARIANCE_MATRIX\r\n file "M.mat"\r\n variance_multiplier 4\r\n'
        " first_parameter b\r\n last_parameter c\r\nEND COVARIANCE_MATRIX\r\n",
    )

    blocks, _ = read_covariance(path, ["a", "b", "c"])

    assert [(names, part.tolist()) for names, part in blocks] == [
        (["a"], [9]),
        (["b", "c"], [[4, 2], [2, 4]]),
    ]


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("1 1 1\n1\n* row and column names\na\n", "lacks 1 of the 2 parameters that it needs: b"),
        (
            "2 2 1\n1 2 2 1\n* row and column names\na\nb\n",
            "p.cov, among a, b: .* not positive def",
        ),
        ("2 2 -1\n1 0\n* row and column names\na\nb\n", 'the variance of "b" is 0'),
        ("2 2 1\n1 0 0\n* row and column names\na\nb\n", "should have 4 numbers"),
        ("", "p.cov is cut short"),
        (None, 'there is no file "p.cov"'),
    ],
)
def test_a_bad_parcov_is_refused_before_any_run(ies, text, words):
    case = ies("ies_num_reals(6) parcov(p.cov)")
    if text is not None:
        case.write("p.cov", text)

    with pytest.raises(cb.StudyError, match=f"line 29: parcov: .*{words}"):
        run(case)


def test_given_ensembles_are_the_members_and_their_noise(ies):
    case = ies("ies_par_en(p.csv) ies_obs_en(o.csv)", noptmax=-1)
    names = ["r3", "r1", "r2", "r0", "last"]
    given = pd.DataFrame({"B": [1, 2, 3, 4, 5], "A": [0.5, 1.5, 2.5, 3.5, 4.5]}, names)
    given.to_csv(case.folder / "p.csv")
    noisy = pd.DataFrame(np.arange(15.0).reshape(5, 3), sorted(names), ["y3", "y2", "y1"])
    noisy.to_csv(case.folder / "o.csv")

    result = run(case)

    assert result.ensemble["a"].tolist() == [0.5, 1.5, 2.5, 3.5, 1]
    assert table(case, "0.par").index.tolist() == [*names[:4], "base"]
    assert table(case, "obs+noise").y1.tolist() == [*noisy.y1[names[:4]], 5]
    assert len(result.runs) == 5


def test_noptmax_0_is_still_one_run(ies):
    assert len(run(ies("ies_num_reals(6)", noptmax=0)).runs) == 1


def test_a_fit_does_without_a_parcov_that_is_missing(ies):
    result = run(ies("parcov(gone.jcb)", noptmax=0))

    assert result.loss == 44
    assert any("gone.jcb" in each for each in result.warnings)


def test_a_localiser_is_said_not_to_be_read(ies):
    result = run(ies("ies_num_reals(4) ies_localizer(loc.mat)", noptmax=-1))

    assert any("ies_localizer is not read" in each for each in result.warnings)


def test_a_parcov_in_natural_units_is_pointed_out(ies):
    case = ies("ies_num_reals(4) parcov(prior.cov)", noptmax=-1)
    case.write("prior.cov", "2 2 -1\n400\n400\n* row and column names\na\nb\n")

    assert any("not log10: 20 for b." in each for each in run(case).warnings)
