"""Observable formulas, noise models and priors, against SciPy's densities."""

import math

import numpy as np
import pytest
from scipy import stats

import calibrant as cb
from calibrant.errors import StudyError

PARAMETERS = "parameterId|parameterScale|lowerBound|upperBound|nominalValue|estimate"
WITH_SD = PARAMETERS + "\nk|log10|0.001|100|0.5|1\nsd|log|0.001|100|0.3|1"
OBSERVABLES = (
    "observableId|observableFormula|noiseFormula|observableTransformation|noiseDistribution"
)
MEASUREMENTS = "observableId|simulationConditionId|time|measurement"
TIMES, MEASURED = np.array([1, 2]), np.array([1, 0.5])
A = 2 * np.exp(-TIMES / 2)


@pytest.mark.parametrize(
    ("formula", "expected"),
    [
        ("-A^2", -4),
        ("A**3 / 2 / 2", 2),
        ("2^A^3", 256),
        ("log(A) + log(8, A) + log10(50 * A) + log2(A) + ln(A)", 2 * math.log(2) + 6),
        ("piecewise(1, A < 1, 2, A >= 2 && !(k > 1), 3)", 2),
        ("min(A, k) + max(A, 3) + abs(-A) + sign(-A) + sqrt(2 * A) + pow(A, -1)", 7),
        ("arcsinh(-A) + arccosh(A)", math.asinh(-2) + math.acosh(2)),
        ("arctanh(k) + arccoth(A) + arcsech(k)", 2 * math.atanh(0.5) + math.acosh(2)),
        ("arccsch(-A) + arccot(A) + arcsec(A)", math.asinh(-0.5) + math.atan(0.5) + math.pi / 3),
        ("sec(A) + cot(A) + csch(A)", 1 / math.cos(2) + 1 / math.tan(2) + 1 / math.sinh(2)),
        ("exp(1) * A", 2 * math.e),
        ("3", 3),
    ],
)
def test_a_formula_has_its_value(simulated, formula, expected):
    run = simulated(observables=f"{OBSERVABLES}\ny|{formula}|1", at=["|c|0"])
    assert run() == pytest.approx([expected])


@pytest.mark.parametrize("distribution", ["normal", "laplace"])
@pytest.mark.parametrize("transformation", ["lin", "log", "log10"])
@pytest.mark.parametrize(
    ("noise", "scale"),
    [
        ("0.3", 0.3),
        ("sd", 0.3),
        ("2 * sd * time", 0.6 * TIMES),
        ("sd + time + V", 1.3 + TIMES),
        ("sd + 0.1 * y", 0.3 + 0.1 * (3 * A + 1)),
        ("sqrt(sd^2 + (k * A)^2)", np.hypot(0.3, 0.5 * A)),
    ],
    ids=lambda each: each if isinstance(each, str) else "",
)
def test_the_loss_is_the_deviance(simulated, distribution, transformation, noise, scale):
    run = simulated(
        observables=f"{OBSERVABLES}\ny|3 * A + 1|{noise}|{transformation}|{distribution}",
        **({"parameters": WITH_SD} if "sd" in noise else {}),
    )
    change, derivative = {
        "lin": (np.asarray, 1),
        "log": (np.log, 1 / MEASURED),
        "log10": (np.log10, 1 / (MEASURED * np.log(10))),
    }[transformation]
    family = stats.norm if distribution == "normal" else stats.laplace
    density = family.logpdf(change(MEASURED), change(3 * A + 1), scale) + np.log(derivative)
    assert run.score().loss == pytest.approx(-2 * density.sum(), rel=1e-6)


def test_replicates_keep_their_own_scaling_and_noise(simulated):
    rows = ["1|1|2|0.1", "1|3|5|0.2", "1|4|k|sd", "2|2|2|sd", "1|6|2|0.7"]
    run = simulated(
        observables=f"{OBSERVABLES}\ny|observableParameter1_y * A|noiseParameter1_y",
        measurements=f"{MEASUREMENTS}|observableParameters|noiseParameters\ny|c|"
        + "\ny|c|".join(rows),
        parameters=WITH_SD,
    )
    means = np.array([2, 5, 0.5, 2, 2]) * A[[0, 0, 0, 1, 0]]
    density = stats.norm.logpdf([1, 3, 4, 2, 6], means, [0.1, 0.2, 0.3, 0.3, 0.7])
    assert run.score().loss == pytest.approx(-2 * density.sum(), rel=1e-6)


def test_a_condition_may_set_a_parameter_that_only_formulas_have(simulated):
    run = simulated(
        conditions="conditionId|gain|spread\nc|2|sd\nd|k|0.9",
        observables=f"{OBSERVABLES}\ny|gain * A|spread",
        parameters=WITH_SD,
        at=["|c|1", "|d|1"],
    )
    density = stats.norm.logpdf(1, [2 * A[0], 0.5 * A[0]], [0.3, 0.9])
    assert run.score().loss == pytest.approx(-2 * density.sum(), rel=1e-6)


def test_noise_that_follows_another_species_is_refused(simulated):
    with pytest.raises(StudyError, match="noiseFormula of y depends on B other than through"):
        simulated({"species": {"B": 1}}, observables=f"{OBSERVABLES}\ny|A|0.1 * B")


def test_a_noise_formula_is_stored_with_the_study(write):
    file = write(observables=f"{OBSERVABLES}\ny|A|sd + 0.1 * y|log|laplace", parameters=WITH_SD)
    result = cb.run(file, max_runs=12)
    loaded = cb.load(file.with_suffix(".calibrant"))
    assert loaded.to_dict() == result.to_dict()
    assert loaded.metrics.equals(result.metrics)


PRIORS = [
    ("normal", "log10", lambda k: stats.norm.logpdf(k, 0.4, 0.7), False),
    ("laplace", "lin", lambda k: stats.laplace.logpdf(k, 0.4, 0.7), False),
    ("logNormal", "log10", lambda k: stats.lognorm.logpdf(k, 0.7, 0, np.exp(0.4)), False),
    ("logLaplace", "lin", lambda k: stats.loglaplace.logpdf(k, 1 / 0.7, 0, np.exp(0.4)), False),
    ("parameterScaleNormal", "log10", lambda k: stats.norm.logpdf(np.log10(k), 0.4, 0.7), True),
    ("parameterScaleNormal", "lin", lambda k: stats.norm.logpdf(k, 0.4, 0.7), False),
    ("parameterScaleLaplace", "log", lambda k: stats.laplace.logpdf(np.log(k), 0.4, 0.7), True),
]


def with_prior(scale, kind, arguments="0.4;0.7"):
    header = f"{PARAMETERS}|objectivePriorType|objectivePriorParameters"
    return f"{header}\nk|{scale}|0.01|100|0.5|1|{kind}|{arguments}"


@pytest.mark.parametrize(("kind", "scale", "log_density", "is_of_logs"), PRIORS)
def test_a_prior_counts_once_and_on_its_own_scale(simulated, kind, scale, log_density, is_of_logs):
    run = simulated(observables=f"{OBSERVABLES}\ny|1|1", parameters=with_prior(scale, kind))
    points = np.array([0.02, 0.3, 1.5, 9.0])
    losses = np.array([run.score(k=k).loss for k in points.tolist()])
    assert np.diff(losses) == pytest.approx(-2 * np.diff(log_density(points)))
    median = run.problem.from_prior(np.array([0.5]))[0]  # of what a sampler multiplies that by
    assert median == pytest.approx(1 if is_of_logs else 50.005)


@pytest.mark.parametrize(
    ("kind", "arguments", "bounds"),
    [("uniform", "0;3", (0.01, 3)), ("parameterScaleUniform", "-1;3", (0.1, 100))],
)
def test_a_uniform_prior_narrows_the_bounds(simulated, kind, arguments, bounds):
    problem = simulated(parameters=with_prior("log10", kind, arguments)).problem
    assert problem.parameters["k"].bounds == pytest.approx(bounds)
    assert not problem.penalties


def test_the_fit_is_the_mode_of_the_posterior(write):
    """Two measurements of log10 k, 1 and 0.5, with sd 1, under the prior N(0.4, 0.7^2)."""
    file = write(
        observables=f"{OBSERVABLES}\ny|log10(k)|1",
        parameters=with_prior("log10", "parameterScaleNormal"),
    )
    mode = (1.5 + 0.4 / 0.49) / (2 + 1 / 0.49)
    assert math.log10(cb.run(file).best["k"]) == pytest.approx(mode, abs=1e-3)


def test_a_fit_under_laplace_noise_is_the_median(write):
    values = np.array([0.2, 0.9, 1.0, 1.4, 9.0])
    file = write(
        observables=f"{OBSERVABLES}\ny|k|sd|lin|laplace",
        measurements="\n".join([MEASUREMENTS, *(f"y|c|1|{each}" for each in values)]),
        parameters=WITH_SD,
    )
    best = cb.run(file, seed=1, effort="quick").best
    assert best == pytest.approx({"k": 1, "sd": np.abs(values - 1).mean()}, rel=0.02)


@pytest.mark.slow
def test_a_sampler_draws_from_the_posterior(write):
    file = write(
        observables=f"{OBSERVABLES}\ny|log10(k)|1",
        parameters=with_prior("log10", "parameterScaleNormal"),
    )
    logs = np.log10(cb.run(file, method="metropolis", max_runs=4000, seed=1).samples["k"])
    precision = 2 + 1 / 0.49
    assert logs.mean() == pytest.approx((1.5 + 0.4 / 0.49) / precision, abs=0.06)
    assert logs.std() == pytest.approx(precision**-0.5, rel=0.1)
