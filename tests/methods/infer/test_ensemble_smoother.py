"""The ensemble smoother beside exact posteriors, and what it says when it cannot be trusted."""

import json
import sqlite3

import numpy as np
import pytest
from scipy import stats

import calibrant as cb

CELLS = np.arange(400)
COVARIANCE = np.exp(-np.abs(CELLS[:, None] - CELLS) / 20)
MEANS = np.kron(np.eye(40), [0, 0, 0.2, 0.2, 0.2, 0.2, 0.2, 0, 0, 0])
FIELD = {"shape": 400, "start": 0, "sd": 1, "correlation": {"model": "exponential", "length": 20}}
T = np.linspace(0, 1, 30)
LINE = 1 + 2 * T + np.random.default_rng(0).normal(0, 0.2, T.size)
NORMAL = {name: cb.Parameter(prior=stats.norm(0, 2)) for name in "ab"}


def smoother(**options):
    return {"name": "ensemble-smoother", **options}


def fit_line(model=lambda a, b: a + b * T, parameters=NORMAL, observed=LINE, **keys):
    keys = {"sigma": 0.2, "method": smoother(), "seed": 1} | keys
    return cb.calibrate(model, parameters, observed, **keys)


def exact_line(sigma=0.2):
    g = np.column_stack([np.ones(T.size), T]) / sigma
    covariance = np.linalg.inv(np.eye(2) / 4 + g.T @ g)
    return covariance @ g.T @ LINE / sigma, np.sqrt(np.diag(covariance))


def spread_verdict(result):
    return [(r["status"], r["answer"]) for r in result.verdict if r["topic"] == "convergence"]


def fit_field(**keys):
    rng = np.random.default_rng(5)
    data = rng.normal(MEANS @ np.linalg.cholesky(COVARIANCE) @ rng.normal(size=400), 0.2)
    keys = {"sigma": 0.2, "method": smoother(), "max_runs": 300, "seed": 2} | keys
    result = cb.calibrate(
        lambda x, factor=1: {"means": MEANS @ x, "middle": factor * x[200]},
        {"x": cb.Parameter(**FIELD)},
        {"means": data},
        **keys,
    )
    gain = np.linalg.solve(MEANS @ COVARIANCE @ MEANS.T + 0.04 * np.eye(40), MEANS @ COVARIANCE)
    return result, data @ gain, np.sqrt(np.diag(COVARIANCE - COVARIANCE @ MEANS.T @ gain))


@pytest.fixture(scope="module")
def field(tmp_path_factory):
    store = tmp_path_factory.mktemp("field") / "runs.db"
    return *fit_field(store=store), store


def test_a_field_has_the_exact_posterior_s_mean_and_spread(field):
    result, mean, sd, _ = field
    members = result.ensemble["x"]

    assert members.shape == (100, 400)
    assert (members.std(0, ddof=1) / sd).mean() == pytest.approx(1, abs=0.08)
    assert np.sqrt(np.mean(((members.mean(0) - mean) / sd) ** 2)) < 0.4
    assert [status for status, _ in spread_verdict(result)] == ["sound"]
    assert result.warnings == []


def test_an_output_that_no_target_names_is_a_forecast(field):
    result, mean, sd, _ = field
    row = result.forecasts.loc["middle"]

    assert result.forecasts.index.tolist() == ["middle"]
    assert row["mean"] == pytest.approx(result.ensemble["x"][:, 200].mean())
    assert row["mean"] == pytest.approx(mean[200], abs=0.6 * sd[200])
    assert (row["prior_sd"], row["sd"]) == pytest.approx((1, sd[200]), rel=0.25)
    assert json.loads(json.dumps(result.to_dict()))["forecasts"]["middle"] == row.to_dict()


def test_phi_by_iteration_and_forecasts_are_printed_and_drawn(field):
    result = field[0]
    phi = 40 * (result.runs.loss**2).groupby((result.runs.index - 1) // 100).mean()

    assert result.iterations.runs.tolist() == [100, 200, 300]
    assert result.iterations["mean"].tolist() == pytest.approx(phi.tolist())
    assert {"Phi by iteration", "Forecast middle", "means: predictive band"} <= set(result.figures)
    assert "posterior mean" in repr(result)
    assert len(repr(result).splitlines()) < 30


def test_the_ensemble_is_stored_as_its_runs_and_loads_alike(field):
    result, _, _, store = field
    with sqlite3.connect(store) as connection:
        [(size,)] = connection.execute("SELECT length(findings) FROM searches")
    connection.close()

    assert size < 20_000
    assert np.array_equal(cb.load(store).ensemble["x"], result.ensemble["x"])


def test_predictions_use_each_member_once(field):
    result = field[0]
    middle = np.sort(result.ensemble["x"][:, 200])

    assert np.array_equal(np.sort(result.predict(100)["middle"], axis=None), middle)
    assert np.sort(result.predict(100, factor=2)["middle"], axis=None) == pytest.approx(2 * middle)


def test_auto_turns_to_it_where_a_jacobian_is_beyond_the_budget(field):
    result, _, _ = fit_field(method="auto")

    assert np.array_equal(result.ensemble["x"], field[0].ensemble["x"])
    assert spread_verdict(result) == spread_verdict(field[0])


def test_a_few_scalars_have_the_exact_posterior_and_a_sampler_s_tables():
    result, (mean, sd) = fit_line(method=smoother(members=300)), exact_line()

    assert (result.posterior["mean"] - mean).abs().to_numpy() / sd == pytest.approx(
        [0, 0], abs=0.25
    )
    assert result.posterior["sd"].to_numpy() == pytest.approx(sd, rel=0.12)
    assert np.array_equal(result.samples["a"], result.ensemble["a"])
    assert result.stopped == "finished"


def test_a_nonlinear_model_is_iterated_until_its_spread_is_the_posterior_s():
    def curve(a, b):
        return a * np.exp(-4 * b * T)

    data = np.random.default_rng(4).normal(curve(2, 0.5), 0.01)
    jacobian = np.column_stack([curve(1, 0.5), -4 * T * curve(2, 0.5)]) / 0.01

    result = fit_line(curve, {"a": (0, 5), "b": (0, 3)}, data, sigma=0.01)

    exact = np.sqrt(np.diag(np.linalg.inv(jacobian.T @ jacobian)))
    assert result.posterior["sd"].to_numpy() == pytest.approx(exact, rel=0.3)


def test_weak_data_are_counted_once():
    result, (mean, sd) = fit_line(sigma=8, method=smoother(members=500)), exact_line(8)

    assert result.posterior["mean"].to_numpy() == pytest.approx(mean, abs=0.2)
    assert result.posterior["sd"].to_numpy() == pytest.approx(sd, rel=0.1)


def test_the_base_member_runs_first_and_bounds_give_a_uniform_prior():
    parameters = {"a": cb.Parameter(0, 4, start=0.5), "b": (0, 4)}
    result = fit_line(parameters=parameters, method=smoother(iterations=0, members=400))

    assert result.runs.loc[1, ["a", "b"]].tolist() == [0.5, 2]
    assert stats.kstest(result.ensemble["a"], stats.uniform(0, 4).cdf).pvalue > 0.01
    assert "the ensemble is the prior" in result.warnings[0]


def test_an_unknown_sigma_is_estimated_for_each_target():
    rng, t = np.random.default_rng(3), np.linspace(0, 1, 200)
    observed = {"fine": rng.normal(1, 0.01, 200), "rough": rng.normal(2000 * t, 100)}

    result = fit_line(
        lambda a, b: {"fine": a + 0 * t, "rough": 1000 * b * t}, observed=observed, sigma=None
    )

    exact = [0.01 / np.sqrt(200), 0.1 / np.sqrt(t @ t)]
    assert result.posterior["sd"].to_numpy() == pytest.approx(exact, rel=0.25)
    assert "estimated from the residuals" in result.warnings[0]


def test_a_target_of_weight_0_is_forecast_and_not_fitted():
    result = fit_line(
        lambda a, b: {"y": a + b * T, "later": a + b * np.array([2, 3]), "sum": a + b},
        observed=None,
        sigma=None,
        targets={
            "y": {"observed": LINE, "sigma": 0.2},
            "later": {"observed": [99, 99], "sigma": 0.001, "weight": 0},
            "sum": {"weight": 0},
        },
    )
    a, b = (result.ensemble[name].mean() for name in "ab")

    assert result.forecasts["mean"].tolist() == pytest.approx([a + 2 * b, a + 3 * b, a + b])
    assert [a, b] == pytest.approx(exact_line()[0], abs=0.05)


def test_a_limit_that_is_met_changes_nothing_and_a_broken_one_binds():
    def slopes(limit):
        targets = {
            "y": {"observed": LINE, "sigma": 0.2},
            "b": {"observed": limit, "sigma": 0.01, "limit": "upper"},
        }
        model = lambda a, b: {"y": a + b * T, "b": b}  # noqa: E731
        return fit_line(model, observed=None, sigma=None, targets=targets).ensemble["b"]

    mean, sd = exact_line()
    for loose in (slopes(50), slopes(3)):
        assert loose.mean() == pytest.approx(mean[1], abs=0.5 * sd[1])
        assert loose.std() == pytest.approx(sd[1], rel=0.25)
    assert slopes(1.5).mean() == pytest.approx(1.5, abs=0.03)


def test_failed_members_come_back_and_none_is_in_the_ensemble():
    def model(a, b, run):
        if run % 7 == 0 or run == 101:  # the base member's second
            raise RuntimeError("diverged")
        return a + b * T

    result, (mean, sd) = fit_line(model), exact_line()

    assert set(result.ensemble["a"]) <= set(result.runs.a[result.runs.status == "ok"])
    assert result.ensemble["a"].size > 60
    assert result.posterior["mean"].to_numpy() == pytest.approx(mean, abs=0.5 * sd.max())


def test_one_absurd_output_does_not_spoil_the_update():
    result = fit_line(lambda a, b, run: (a + b * T) * (1e12 if run in (5, 150) else 1))

    assert result.posterior["sd"].to_numpy() == pytest.approx(exact_line()[1], rel=0.25)


@pytest.mark.parametrize("drop", [False, True])
def test_prior_data_conflict_is_named_and_may_be_dropped(drop):
    observed = np.where(np.arange(30) == 4, 500, LINE)

    result = fit_line(observed=observed, method=smoother(drop_conflicts=drop))

    assert any("comes near 1 of the observations" in each for each in result.warnings)
    assert (abs(result.ensemble["a"].mean() - 1) < 0.3) == drop


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"method": smoother(noise=False)}, "without noise"),
        ({"method": smoother(members=10)}, "10 members are too few"),
        ({"sigma": 0.01}, "times what the noise explains"),
        ({"sigma": 0.1}, "may be too narrow"),
        ({"max_runs": 40}, "no ensemble yet"),
        ({"model": lambda a, b, rng: rng.normal(a + b * T, 0.01)}, "stochastic"),
    ],
)
def test_says_when_the_spread_cannot_be_trusted(keys, words):
    result = fit_line(**keys)

    assert any(words in each for each in result.warnings)
    assert {status for status, _ in spread_verdict(result)} == {"doubtful"}


def test_says_when_the_data_outnumber_the_members():
    result, _, _ = fit_field(method=smoother(localisation=False, members=40), max_runs=120)

    assert any("may have collapsed" in each for each in result.warnings)


def test_the_last_runs_go_to_the_worst_members_and_a_larger_budget_completes_them(tmp_path):
    def fit(**keys):
        method = smoother(members=40, noise=False, iterations=2)
        return fit_line(lambda a, b: a + (b + 0.2 * np.sin(b)) * T, method=method, **keys)

    first, second = (fit(max_runs=runs, store=tmp_path / "runs.db") for runs in (90, 500))

    assert (first.stopped, first.iterations.runs.tolist()) == ("max_runs", [40, 80, 90])
    assert first.iterations.members.tolist() == [40, 40, 40]
    assert first.iterations["max"][2] < first.iterations["max"][1]
    assert second.iterations.equals(fit().iterations)


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"model": lambda a, b: a + b, "observed": None, "sigma": None}, "needs observed values"),
        ({"observed": np.arange(30), "sigma": None, "likelihood": "poisson"}, "normal errors"),
    ],
)
def test_refuses_what_has_no_normal_errors(keys, words):
    with pytest.raises(cb.StudyError, match=words):
        fit_line(**keys)
