"""Intervals, statistics, bands and profiles against statsmodels and closed forms."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy import optimize, signal, stats
from typer.testing import CliRunner

import calibrant as cb
from calibrant.cli.app import app

X = np.linspace(0, 4, 60)
DESIGN = np.column_stack([np.ones(X.size), X])
WHITE = np.random.default_rng(5).normal(size=(3, X.size))
Y = 1 + 2 * X + 0.1 * WHITE[0]
LINE = {"a": (-5, 5), "b": (-5, 5)}
OLS = sm.OLS(Y, DESIGN).fit()
LONG = np.linspace(0, 4, 2000)


def line(a, b, x=X):
    return a + b * x


def growth(a, b, x=X):
    return np.exp(a + b * x)


def fit(observed=Y, model=line, parameters=LINE, **keywords):
    keywords = {"method": "least-squares", "seed": 1, **keywords}
    return cb.calibrate(model, parameters, observed, **keywords)


def ends(result):
    return result.uncertainty[["lower", "upper"]].to_numpy()


def errors(result):
    return result.uncertainty.standard_error.to_numpy()


def warned(result, words):
    return [warning for warning in result.warnings if words in warning]


def ar1(rho, size, seed=0):
    noise = np.random.default_rng(seed).normal(size=size + 200)
    return signal.lfilter([np.sqrt(1 - rho**2)], [1, -rho], noise)[200:]


def true_errors(x, covariance):
    influence = np.linalg.pinv(np.column_stack([np.ones(x.size), x]))
    return np.sqrt(np.diag(influence @ covariance @ influence.T))


def test_independent_errors_keep_the_textbooks_intervals_and_statistics_at_any_level():
    result = fit(level=0.95)
    assert ends(result) == pytest.approx(OLS.conf_int(0.05), rel=1e-5)
    assert result.statistics == pytest.approx(
        {"chi2": OLS.ssr, "reduced_chi2": OLS.scale, "log_likelihood": OLS.llf}
        | {"aic": OLS.aic, "bic": OLS.bic, "degrees_of_freedom": OLS.df_resid}
    )
    assert "95% confidence interval" in repr(result)
    assert result.warnings == []


@pytest.mark.parametrize("spacing", ["even", "uneven, with a gap", "shuffled"])
def test_autocorrelated_errors_get_their_true_standard_errors(spacing):
    rng, rows = np.random.default_rng(1), np.arange(LONG.size)
    if spacing != "even":
        rows = np.sort(rng.choice(np.r_[:900, 1200:2000], 1200, replace=False))
    rows = rng.permutation(rows) if spacing == "shuffled" else rows
    x = LONG[rows]
    observed = pd.Series(1 + 2 * x + 0.1 * ar1(0.8, LONG.size)[rows], index=x)
    result = fit(observed, lambda a, b: pd.Series(a + b * LONG, index=LONG))
    expected = true_errors(x, 0.01 * 0.8 ** np.abs(rows[:, None] - rows))
    assert result.uncertainty.robust_standard_error.to_numpy() == pytest.approx(expected, rel=0.2)
    assert errors(result) == pytest.approx(sm.OLS(observed, sm.add_constant(x)).fit().bse, 1e-4)
    assert warned(result, "autocorrelated")


def test_rows_sorted_by_the_observations_are_no_series():
    x = np.random.default_rng(0).uniform(0, 4, 200)
    y = x + 2 * np.random.default_rng(1).normal(size=x.size)
    result = fit(np.sort(y), lambda a, b: a + b * x[np.argsort(y)])
    assert not warned(result, "autocorrelated")


def test_only_the_target_with_the_pattern_is_corrected():
    observed = {"near": 1 + 0.1 * WHITE[0], "far": 2 + ar1(0.9, X.size)}
    table = fit(observed, lambda a, b: {"near": a + 0 * X, "far": b + 0 * X}).uncertainty
    ratios = table.robust_standard_error / table.standard_error
    assert ratios["a"] == pytest.approx(1)
    assert ratios["b"] > 2


def test_proportional_errors_are_allowed_for_and_robust_is_hc3():
    y = (0.2 + 2 * X) * (1 + 0.1 * WHITE[0])
    expected = true_errors(X, np.diag((0.1 * (0.2 + 2 * X)) ** 2))
    result = fit(y)
    assert result.uncertainty.robust_standard_error.to_numpy() == pytest.approx(expected, rel=0.3)
    assert warned(result, "heteroscedastic")
    hc3 = sm.OLS(y, DESIGN).fit(cov_type="HC3").bse
    assert errors(fit(y, covariance="robust")) == pytest.approx(hc3, rel=1e-4)


def test_other_settings_cost_no_run_and_are_stored(tmp_path):
    y = 1 + 2 * X + 0.1 * ar1(0.8, X.size)
    first = fit(y, store=tmp_path)
    second = fit(y, store=tmp_path, level=0.99, covariance="classic")
    assert len(second.runs) == len(first.runs)
    assert ends(second) == pytest.approx(sm.OLS(y, DESIGN).fit().conf_int(0.01), rel=1e-4)
    assert warned(second, "classic confidence intervals are wrong")
    assert cb.load(tmp_path).to_dict() == second.to_dict()
    assert ends(fit(y, store=tmp_path)) == pytest.approx(ends(first))


@pytest.mark.parametrize(("sigma", "is_far"), [(0.01, True), (0.1, False), (0.5, True)])
def test_absolute_sigma_is_curve_fits_and_a_wrong_one_is_flagged(sigma, is_far):
    covariance = optimize.curve_fit(
        lambda x, a, b: a + b * x, X, Y, sigma=np.full(X.size, sigma), absolute_sigma=True
    )[1]
    result = fit(sigma=sigma, absolute_sigma=True)
    assert errors(result) == pytest.approx(np.sqrt(np.diag(covariance)), rel=1e-4)
    assert np.ptp(ends(result), axis=1) == pytest.approx(2 * 1.644854 * errors(result))
    assert bool(warned(result, "reduced chi-square")) == is_far
    assert bool(warned(fit(sigma=sigma), "reduced chi-square")) == is_far


def test_absolute_sigma_needs_a_sigma_and_no_spare_observation():
    with pytest.raises(cb.StudyError, match="no target has a sigma"):
        fit(absolute_sigma=True)
    result = fit([1.0, 2.0], lambda a, b: [a, 2 * b], sigma=0.5, absolute_sigma=True)
    assert errors(result) == pytest.approx([0.5, 0.25])


COUNTS = np.random.default_rng(2).poisson(growth(1, 0.5))
WAITS = np.random.default_rng(2).exponential(growth(1, 0.5))
LOG = sm.families.links.Log()
GLMS = {
    "poisson": (COUNTS, "poisson", sm.families.Poisson()),
    "negative-binomial": (
        COUNTS,
        {"name": "negative-binomial", "size": 5},
        sm.families.NegativeBinomial(alpha=0.2),
    ),
    "exponential": (WAITS, "exponential", sm.families.Gamma(LOG)),
    "function": (COUNTS, lambda sim, obs: stats.poisson.logpmf(obs, sim), sm.families.Poisson()),
}


@pytest.mark.parametrize("name", GLMS)
def test_a_likelihood_has_the_errors_of_its_generalised_linear_model(name):
    y, likelihood, family = GLMS[name]
    expected = sm.GLM(y, DESIGN, family).fit(scale=1.0)
    result = fit(y, growth, {"a": (0, 2), "b": (0, 1)}, likelihood=likelihood)
    assert errors(result) == pytest.approx(expected.bse, rel=0.1 if name == "function" else 2e-3)
    assert result.statistics["aic"] == pytest.approx(expected.aic, abs=0.01)


def test_overdispersed_counts_get_quasi_likelihood_intervals():
    y = np.random.default_rng(0).negative_binomial(2, 2 / (2 + growth(2, 0.3)))
    result = fit(y, growth, {"a": (0, 4), "b": (0, 1)}, likelihood="poisson")
    expected = sm.GLM(y, DESIGN, sm.families.Poisson()).fit(scale="X2").bse
    assert result.uncertainty.robust_standard_error.to_numpy() == pytest.approx(expected, rel=0.01)
    assert warned(result, "overdispersed")


def test_normal_likelihoods_agree_with_least_squares_and_give_sigma_its_error():
    assert ends(fit(likelihood="normal")) == pytest.approx(OLS.conf_int(0.1), rel=1e-4)
    logs = fit(np.exp(Y), growth, {"a": (0, 2), "b": (1, 3)}, likelihood="lognormal")
    assert ends(logs) == pytest.approx(OLS.conf_int(0.1), rel=1e-4)
    result = fit(parameters=LINE | {"s": (0.01, 1)}, sigma="s")
    expected = [*OLS.bse, result.best["s"] / np.sqrt(2 * X.size)]
    assert errors(result) == pytest.approx(expected, rel=0.03)


def test_ar1_has_the_errors_of_generalised_least_squares():
    y, lags = 1 + 2 * X + 0.1 * ar1(0.7, X.size), np.abs(np.subtract.outer(*[range(X.size)] * 2))
    result = fit(y, likelihood={"name": "ar1", "rho": 0.7})
    assert errors(result) == pytest.approx(sm.GLS(y, DESIGN, 0.7**lags).fit().bse, rel=0.01)
    assert result.warnings == []


def test_laplace_gives_the_median_and_its_error():
    y = np.random.default_rng(0).laplace(1, 0.5, 101)
    result = fit(y, lambda a: np.full(101, a), {"a": (-5, 5)}, likelihood="laplace")
    scale = np.abs(y - np.median(y)).mean()
    assert result.best["a"] == pytest.approx(np.median(y), abs=2e-3)
    assert errors(result) == pytest.approx([scale / 10], rel=1e-3)
    expected = stats.laplace.logpdf(y, np.median(y), scale).sum()
    assert result.statistics["log_likelihood"] == pytest.approx(expected, abs=0.01)


@pytest.mark.parametrize(("name", "family"), [("normal", stats.norm), ("laplace", stats.laplace)])
@pytest.mark.parametrize("sigma", [0.5, None])
def test_censored_likelihoods_are_scipys(name, family, sigma, tmp_path):
    y = 1 + 0.5 * WHITE[0]
    file, is_low = tmp_path / "y.csv", y < 0.8
    file.write_text("\n".join(["y", *np.where(is_low, "<0.8", y.astype(str))]))
    targets = {"y": {"observed": {"file": str(file), "column": "y"}}}
    keys = {"targets": targets, "likelihood": name, "sigma": sigma}
    result = fit(None, lambda a: a + 0 * X, {"a": (-5, 5)}, **keys)

    def log_likelihood(a, scale):
        return np.where(is_low, family.logcdf(0.8, a, scale), family.logpdf(y, a, scale)).sum()

    def profiled(a):
        found = optimize.minimize_scalar(lambda s: -log_likelihood(a, s), bounds=(0.05, 5))
        return log_likelihood(a, sigma or found.x)

    a = result.best["a"]
    assert result.statistics["log_likelihood"] == pytest.approx(profiled(a))
    if name == "normal":
        curvature = (2 * profiled(a) - profiled(a + 0.01) - profiled(a - 0.01)) / 1e-4
        assert errors(result) == pytest.approx([curvature**-0.5], rel=0.015)


def test_bands_are_the_textbooks_at_the_observations_and_at_new_times():
    result, new = fit(), np.linspace(-1, 9, 25)
    for table, x in ((result.bands(), X), (result.bands(x=new), new)):
        expected = OLS.get_prediction(sm.add_constant(x)).summary_frame(alpha=0.1)
        assert table.to_numpy() == pytest.approx(expected.drop(columns="mean_se").values, rel=1e-4)
    assert result.predict(x=list(new)).to_numpy() == pytest.approx(line(**result.best, x=new)[None])
    figure = result.figures["value: confidence and prediction bands"]
    assert max(y for y in figure.data[0].y if y) == pytest.approx(
        result.bands().prediction_upper.max(), rel=1e-4
    )


def test_prediction_bands_follow_the_transform_the_variance_and_the_likelihood():
    bounds = {"a": (0, 2), "b": (0, 3)}
    logs = fit(np.exp(Y), growth, bounds, targets={"value": {"transform": "log"}}).bands()
    expected = np.exp(OLS.get_prediction(DESIGN).summary_frame(alpha=0.1))
    assert logs.prediction_upper.to_numpy() == pytest.approx(expected.obs_ci_upper, rel=1e-3)

    truth = 0.2 + 2 * LONG
    y = truth * (1 + 0.1 * ar1(0, LONG.size))
    band = fit(y, lambda a, b: a + b * LONG).bands()
    expected = np.hypot(0.1645 * truth, band.upper - band.value).to_numpy()
    assert (band.prediction_upper - band.value).to_numpy() == pytest.approx(expected, rel=0.15)

    band = fit(COUNTS, growth, bounds, likelihood="poisson").bands()
    assert band.prediction_upper.values == pytest.approx(stats.poisson.ppf(0.95, band.value), abs=1)


def test_a_sampler_has_the_level_and_the_bands_too():
    result = fit(method="metropolis", sigma=0.1, level=0.5, max_runs=1500)
    half = 0.6745 * 0.1 * np.sqrt(np.diag(np.linalg.inv(DESIGN.T @ DESIGN)))
    assert (result.posterior.upper - result.posterior.lower).values == pytest.approx(2 * half, 0.2)
    band = result.bands()
    assert (band.prediction_upper - band.value).to_numpy() == pytest.approx(0.0685, rel=0.05)
    assert len(result.minima) == 1


@pytest.mark.parametrize("metric", ["rmse", "sse"])
def test_the_profile_of_a_linear_model_is_its_interval(metric):
    table = fit(metric=metric).profile("b")
    assert [table.attrs["lower"], table.attrs["upper"]] == pytest.approx(OLS.conf_int(0.1)[1], 1e-4)
    expected = ((table.b - OLS.params[1]) / OLS.bse[1]) ** 2
    assert table.deviance.to_numpy() == pytest.approx(expected, abs=0.01)


def test_a_skewed_profile_is_found_stored_and_printed(tmp_path):
    dose = np.array([0.5, 1, 1.5, 2, 3, 4])
    y = np.round(5 * dose / (4 + dose) + 0.12 * WHITE[0, :6], 4)
    (tmp_path / "model.py").write_text(
        f"import numpy as np\n\ndef uptake(most, half, dose=np.array({dose.tolist()})):\n"
        "    print('.', end='', file=open(__file__ + '.calls', 'a'))\n"
        "    return most * dose / (half + dose)\n"
    )
    study = tmp_path / "study.toml"
    study.write_text(
        '[model]\nfunction = "model.py:uptake"\n[parameters]\nmost = { min = 0.1, max = 99 }\n'
        f"half = {{ min = 0.1, max = 99 }}\n[targets.y]\nobserved = {y.tolist()}\n"
        '[uncertainty]\nlevel = 0.95\n[method]\nname = "least-squares"\n'
    )
    result = cb.run(study, workers=1, seed=1)

    def excess(half):
        squares = np.linalg.lstsq((dose / (half + dose))[:, None], y)[1][0]
        return 4 * (squares / result.statistics["chi2"] - 1) - stats.f.ppf(0.95, 1, 4)

    expected = [optimize.brentq(excess, end, result.best["half"]) for end in (0.1, 99)]
    table = result.profile("half")
    assert [table.attrs["lower"], table.attrs["upper"]] == pytest.approx(expected, rel=2e-3)
    calls = (tmp_path / "model.py.calls").stat().st_size
    printed = CliRunner().invoke(app, ["profile", str(study), "half", "--workers", "1"]).output
    assert f"95% profile-likelihood confidence interval of half: {expected[0]:.2f}"[:-1] in printed
    assert (tmp_path / "model.py.calls").stat().st_size <= calls + 1  # the verification run
    assert cb.load(study).best == result.best

    file = tmp_path / "bands.csv"
    CliRunner().invoke(app, ["predict", str(study), "--to", str(file), "--set", "dose=[1, 9]"])
    saved, band = pd.read_csv(file), result.bands(dose=[1, 9])
    assert saved.prediction_upper.to_numpy() == pytest.approx(band.prediction_upper)


def test_a_profile_without_an_end_says_so():
    result = fit(model=lambda a, b, c: a + b * c * X, parameters=LINE | {"c": (0.5, 4)})
    with pytest.warns(UserWarning, match="has no (lower|upper) end"):
        table = result.profile("c")
    assert (table.attrs["lower"], table.attrs["upper"]) == pytest.approx((0.5, 4))


TWINS = {"a": (0, 2), "b": (-3, 3)}


def squared(a, b):
    return a + b**2 * X


@pytest.mark.parametrize("seed", [1, 2, 3])
def test_a_twin_minimum_is_listed_and_flagged(seed):
    result = fit(Y, squared, TWINS, method="auto", effort="thorough", seed=seed)
    assert sorted(result.minima.b[:2]) == pytest.approx([-(2**0.5), 2**0.5], rel=0.01)
    assert warned(result, "Another minimum fits as well")


def test_the_modes_of_chains_are_listed_and_flagged():
    result = fit(Y, squared, TWINS, method="metropolis", sigma=1.0, max_runs=3000)
    assert sorted(result.minima.b) == pytest.approx([-(2**0.5), 2**0.5], rel=0.05)
    assert warned(result, "2 separate modes")


@pytest.mark.parametrize(("noise", "is_open"), [(0.3, True), (0.001, False)])
def test_an_integer_that_the_data_leave_open_is_flagged(noise, is_open):
    def model(n, k):
        return k * X ** (1 + n / 50)

    parameters = {"n": cb.Parameter(1, 9, integer=True), "k": (0, 5)}
    result = fit(model(5, 2) + noise * WHITE[0], model, parameters, method="auto")
    assert bool(warned(result, "n is held")) == is_open
    if not is_open:
        table = result.profile("n")
        assert table.n[table.inside].tolist() == [5]


def test_a_profile_spans_every_integer_that_fits():
    y = 1 + 3 * X + 0.1 * WHITE[0]
    parameters = {"n": cb.Parameter(1, 3, integer=True), "k": (0, 5)}
    ends = fit(y, lambda n, k: 1 + n * k * X, parameters, method="auto").profile("k").attrs
    [[lower, upper]] = sm.OLS(y - 1, X).fit().conf_int(0.1)
    assert [ends["lower"], ends["upper"]] == pytest.approx([lower / 3, upper], rel=1e-4)


def test_ignored_priors_are_flagged_with_the_map_estimate():
    result = fit(parameters=LINE | {"b": stats.norm(2.05, 0.01)}, sigma=0.1, method="auto")
    expected = np.linalg.lstsq(np.vstack([DESIGN / 0.1, [0, 100]]), np.append(Y / 0.1, 205))[0]
    [warning] = warned(result, "priors of b")
    assert f"a = {expected[0]:.3f}"[:-1] in warning
    assert f"b = {expected[1]:.4g}" in warning
    assert not warned(fit(parameters=LINE | {"b": stats.norm(2, 5)}), "priors")


def test_running_totals_are_flagged_and_a_rising_line_is_not():
    assert warned(
        fit(np.cumsum(COUNTS[:15]), lambda b: b * np.arange(1, 16), {"b": (0, 9)}), "cumul"
    )
    assert not warned(fit(1 + 2 * X + 0.001 * WHITE[0]), "cumulative")


def test_says_how_many_more_runs_would_give_standard_errors(tmp_path):
    keywords = {"method": "dds", "store": tmp_path}
    short = fit(max_runs=20, **keywords)
    assert "3 more runs" in repr(short)
    assert any("Raise max_runs to 26" in each["advice"] for each in short.verdict)
    assert fit(max_runs=26, **keywords).uncertainty is not None
    assert "neither a sum of squares nor a likelihood" in repr(fit(metric="mae"))
