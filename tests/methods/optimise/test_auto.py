import zlib

import numpy as np
import pytest
from scipy import optimize

import calibrant as cb

T = np.linspace(0, 10, 40)
BOUNDS = {"a": (0, 10), "b": (0.01, 3), "c": (-5, 5), "d": (-1, 1)}
TRUTH = [4.0, 0.6, 1.0, 0.2]
ERRORS = np.random.default_rng(0).normal(0, 0.05, T.size)
LINE = np.column_stack([np.ones(T.size), T])
ON_LINE = LINE @ [1.0, 0.5] + ERRORS
LINE_BOUNDS = {"a": (-5, 5), "b": (-5, 5)}


def decay(a, b, c, d):
    return a * np.exp(-b * T) + c + d * T


def line(a, b):
    return a + b * T


def rmse(simulated, observed):
    return np.sqrt(np.mean((simulated - observed) ** 2))


OBSERVED = decay(*TRUTH) + ERRORS
BEST = rmse(decay(*optimize.least_squares(lambda x: decay(*x) - OBSERVED, TRUTH).x), OBSERVED)


def test_stops_by_itself_on_an_easy_model_with_five_digits():
    result = cb.calibrate(decay, BOUNDS, OBSERVED, seed=1)
    assert result.loss == pytest.approx(BEST, rel=1e-6)
    assert result.stopped == "finished"
    assert "starts ended at the same best fit" in result.reason
    assert len(result.runs) < 200


def test_goes_on_to_the_budget_while_a_threshold_is_unmet():
    result = cb.calibrate(line, LINE_BOUNDS, ON_LINE, threshold=1e-9, max_runs=200, seed=1)
    assert result.stopped == "max_runs"


def test_stops_at_once_on_an_exact_fit():
    result = cb.calibrate(line, LINE_BOUNDS, line(1, 2), seed=1)
    assert result.best == pytest.approx({"a": 1, "b": 2})
    assert len(result.runs) < 40


@pytest.mark.parametrize("seed", range(2))
def test_is_not_held_by_the_local_minimum_at_the_start(seed):
    parameters = {"w": cb.Parameter(0.5, 8, start=1.0), "a": (0, 3)}
    observed = 2 * np.sin(6.1 * T) + ERRORS
    result = cb.calibrate(lambda w, a: a * np.sin(w * T), parameters, observed, seed=seed)
    assert result.best["w"] == pytest.approx(6.1, abs=0.01)


@pytest.mark.parametrize(
    "spoil",
    [
        pytest.param(lambda y, x: np.round(y, 3), id="rounded"),
        pytest.param(lambda y, x: y if zlib.crc32(y.tobytes()) % 10 else None, id="flaky"),
        pytest.param(lambda y, x: y if x["a"] < 5 and x["b"] < 1 else None, id="failing region"),
    ],
)
def test_fits_through_rounded_output_and_failures(spoil):
    def model(**values):
        output = spoil(decay(**values), values)
        return np.full(T.size, np.nan) if output is None else output

    result = cb.calibrate(model, BOUNDS, OBSERVED, threshold=1.005 * BEST, max_runs=400, seed=1)
    assert result.stopped == "threshold"


@pytest.mark.parametrize("metric", ["mae", "max-error"])
def test_agrees_with_a_linear_programme(metric):
    slack = np.eye(T.size) if metric == "mae" else np.ones((T.size, 1))
    exact = optimize.linprog(
        np.r_[0, 0, np.full(slack.shape[1], 1 / slack.shape[1])],
        np.block([[LINE, -slack], [-LINE, -slack]]),
        np.r_[ON_LINE, -ON_LINE],
        bounds=(None, None),
    )
    result = cb.calibrate(line, LINE_BOUNDS, ON_LINE, metric=metric, seed=1)
    assert result.loss == pytest.approx(exact.fun, rel=1e-4)


def test_kge_of_a_line_is_its_correlation():
    result = cb.calibrate(line, LINE_BOUNDS, ON_LINE, metric="kge", max_runs=200, seed=1)
    assert result.loss == pytest.approx(1 - np.corrcoef(T, ON_LINE)[0, 1], rel=0.01)


def test_follows_a_curved_constraint():
    result = cb.calibrate(
        lambda a, b: [a, b], LINE_BOUNDS, [3.0, 4.0], constraints="a**2 + b**2 <= 1", seed=1
    )
    assert result.best == pytest.approx({"a": 0.6, "b": 0.8}, abs=1e-3)


def test_finds_integers_and_choices():
    def model(order, shape, gain):
        return gain * getattr(np, shape)(order * T / 10)

    parameters = {
        "order": cb.Parameter(1, 12, integer=True),
        "shape": cb.Parameter(choices=("cos", "tanh", "sin")),
        "gain": (0, 5),
    }
    result = cb.calibrate(model, parameters, model(7, "sin", 2.5), seed=1)
    assert result.best == {"order": 7, "shape": "sin", "gain": pytest.approx(2.5)}


def test_tries_every_combination_of_a_small_grid():
    whole = cb.Parameter(0, 5, integer=True)
    result = cb.calibrate(lambda i, j: float((i, j) != (4, 1)), {"i": whole, "j": whole}, seed=1)
    assert (result.best, len(result.runs)) == ({"i": 4, "j": 1}, 36)


@pytest.mark.parametrize("offset", [0, -1e4])
def test_minimises_a_scalar_objective_whatever_its_offset(offset):
    result = cb.calibrate(lambda a, b: optimize.rosen([a, b]) + offset, LINE_BOUNDS, seed=1)
    assert result.best == pytest.approx({"a": 1, "b": 1}, abs=0.01)
    assert result.stopped == "finished"


@pytest.mark.parametrize("told", [True, False])
def test_sees_through_noise_whether_told_of_it_or_not(told):
    rng = np.random.default_rng(1)

    def model(**values):
        return decay(**values) + rng.normal(0, 0.05, T.size)

    result = cb.calibrate(model, BOUNDS, OBSERVED, stochastic=told, seed=1)
    assert rmse(decay(**result.best), OBSERVED) < 1.1 * BEST  # one noisy run is 1.7 times it
    assert "noise" in result.reason


def test_fits_a_hundred_parameters_in_a_few_jacobians():
    rng = np.random.default_rng(0)
    mixing, truth = rng.normal(size=(300, 100)) / 10, rng.uniform(-1, 1, 100)
    result = cb.calibrate(
        lambda **values: np.tanh(mixing @ list(values.values())),
        {f"p{i}": (-2, 2) for i in range(100)},
        np.tanh(mixing @ truth),
        threshold=1e-4,
        max_runs=1500,
        seed=1,
    )
    assert result.stopped == "threshold"


def test_recognises_an_exact_fit_to_observations_of_zero():
    result = cb.calibrate(
        lambda a, b: [a * a - 2, a * b - 3], {"a": (0, 5), "b": (0, 5)}, np.zeros(2), seed=0
    )
    assert result.best == pytest.approx({"a": 2**0.5, "b": 3 / 2**0.5}, rel=1e-10)
    assert "exactly" in result.reason
    assert len(result.runs) < 50


def test_a_wild_start_does_not_make_a_poor_fit_to_zero_look_exact():
    parameters = {"a": cb.Parameter(-1, 40, start=39)}
    result = cb.calibrate(lambda a: [np.exp(a) - 2, a - 1], parameters, np.zeros(2), seed=0)
    exact = optimize.minimize_scalar(lambda a: (np.exp(a) - 2) ** 2 + (a - 1) ** 2, (0, 1)).x
    assert result.best["a"] == pytest.approx(exact, abs=1e-4)
    assert "exactly" not in result.reason


def test_solves_a_linear_model_in_a_few_steps_across_a_change_of_sign():
    parameters = {name: cb.Parameter(-13, 13, start=-1) for name in "ab"}
    exact = rmse(LINE @ np.linalg.lstsq(LINE, ON_LINE)[0], ON_LINE)
    result = cb.calibrate(line, parameters, ON_LINE, threshold=1.0001 * exact, seed=1)
    assert len(result.runs) <= 7


def test_minimises_an_ill_conditioned_scalar_loss_that_is_not_quadratic():
    turn = np.linalg.qr(np.random.default_rng(0).normal(size=(4, 4)))[0]

    def loss(**values):
        z = turn @ (np.array(list(values.values())) - 1)
        return float([1, 1e2, 1e4, 1e6] @ (z * (1 + 0.1 * np.sin(np.log(z * z + 1e-99)))) ** 2)

    parameters = dict.fromkeys("abcd", (-5, 5))
    result = cb.calibrate(loss, parameters, threshold=1e-6, max_runs=450, seed=1)
    assert result.stopped == "threshold"


def test_finds_the_maximum_likelihood_with_its_own_sigma():
    parameters = LINE_BOUNDS | {"s": (1e-3, 10)}
    result = cb.calibrate(line, parameters, ON_LINE, sigma="s", seed=1)
    a, b = np.linalg.lstsq(LINE, ON_LINE)[0]
    expected = {"a": a, "b": b, "s": rmse(line(a, b), ON_LINE)}
    assert result.best == pytest.approx(expected, rel=1e-3)
