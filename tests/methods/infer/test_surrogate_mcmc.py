"""`surrogate-mcmc` against closed forms, quadrature and published posteriors."""

import numpy as np
import pytest
from scipy import stats

import calibrant as cb
from calibrant.methods.infer._surrogate.symmetries import symmetric_images
from tests import epidemics

T = np.linspace(0, 4, 12)
NOISE = np.random.default_rng(5).normal(size=T.size)
DECAY = 2 * np.exp(-0.6 * T) + 0.05 * NOISE
BOX = {"a": (0.5, 4), "b": (0.1, 2)}


def decay(a, b):
    return a * np.exp(-b * T)


def fit(model=decay, parameters=BOX, observed=DECAY, **keys):
    keys = {"seed": 1, "method": "surrogate-mcmc"} | keys
    return cb.calibrate(model, parameters, observed, **keys)


def by_quadrature(log_likelihood, a=(1.5, 2.5), b=(0.3, 1.0)):
    """The moments of a and b under flat priors."""
    a, b = np.meshgrid(np.linspace(*a, 301), np.linspace(*b, 301), indexing="ij")
    logs = log_likelihood(a[..., None], b[..., None])
    mass = np.exp(logs - logs.max()).ravel()
    means = {name: np.average(x.ravel(), weights=mass) for name, x in {"a": a, "b": b}.items()}
    sds = [np.sqrt(np.cov(x.ravel(), aweights=mass, bias=True)) for x in (a, b)]
    return {name: (mean, sd) for (name, mean), sd in zip(means.items(), sds, strict=True)}


def normal(a, b):
    return stats.norm.logpdf(DECAY, decay(a, b), 0.05).sum(axis=-1)


def assert_moments(result, expected, tolerance=0.1):
    for name, (mean, sd) in expected.items():
        assert result.posterior["mean"][name] == pytest.approx(mean, abs=tolerance * sd), name
        assert result.posterior["sd"][name] == pytest.approx(sd, rel=tolerance), name


def test_a_long_series_and_a_target_in_other_units_give_the_conjugate_posterior():
    x, rng = np.linspace(-1, 1, 600), np.random.default_rng(0)
    design = np.vstack([np.column_stack([x, x**2, 0 * x]) / 0.5, [[0, 1e6 / 2e4, 1e6 / 2e4]]])
    scaled = design @ [0.5, -0.3, 0.8] + rng.normal(size=len(design))
    result = fit(
        lambda a, b, c: {"series": a * x + b * x**2, "total": 1e6 * (b + c)},
        dict.fromkeys("abc", stats.norm(0, 1)),
        {"series": 0.5 * scaled[:-1], "total": 2e4 * scaled[-1]},
        sigma={"series": 0.5, "total": 2e4},
    )
    covariance = np.linalg.inv(design.T @ design + np.eye(3))
    exact = zip(covariance @ design.T @ scaled, np.sqrt(covariance.diagonal()), strict=True)
    assert_moments(result, dict(zip("abc", exact, strict=True)))
    assert result.stopped == "finished"
    assert len(result.runs) < 100
    assert "RMS error" in result.to_dict()["plan"]


def test_counts_that_reach_zero():
    counts = np.random.default_rng(1).poisson(30 * np.exp(-1.2 * T))
    result = fit(parameters={"a": (5, 80), "b": (0.1, 4)}, observed=counts, likelihood="poisson")
    exact = by_quadrature(
        lambda a, b: stats.poisson.logpmf(counts, decay(a, b)).sum(-1), (5, 80), (0.1, 4)
    )
    assert_moments(result, exact)
    assert not result.warnings


def test_a_user_s_likelihood():
    def laplace(simulated, observed):
        return -np.abs(simulated - observed).sum(axis=-1) / 0.05

    assert_moments(fit(likelihood=laplace), by_quadrature(lambda a, b: laplace(decay(a, b), DECAY)))


def test_a_bound_and_a_constraint_cut_the_posterior():
    result = fit(parameters={"a": (0.5, 1.95), "b": (0.1, 2)}, sigma=0.05, constraints="b < 0.59")
    assert_moments(result, by_quadrature(normal, (1.5, 1.95), (0.3, 0.59)))


def test_a_region_where_runs_fail_has_no_samples():
    def model(a, b):
        if b > 0.6:
            raise RuntimeError("diverged")
        return decay(a, b)

    result = fit(model, sigma=0.05, max_runs=200)
    assert_moments(result, by_quadrature(normal, b=(0.3, 0.6)), tolerance=0.25)


def test_failures_at_random_leave_no_holes():
    def model(a, b, run):
        if run % 6 == 0:
            raise RuntimeError("lost the licence")
        return decay(a, b)

    assert_moments(fit(model, sigma=0.05), by_quadrature(normal))


def test_an_integer_has_each_value_s_probability():
    counts = np.arange(1, 31)
    parameters = {"n": cb.Parameter(1, 30, integer=True), "b": (0.1, 2)}
    result = fit(lambda n, b: decay(n / 10, b), parameters, sigma=0.1)
    simulated = decay(counts[:, None, None] / 10, np.linspace(0.1, 2, 400)[:, None])
    mass = np.exp(stats.norm.logpdf(DECAY, simulated, 0.1).sum(-1)).sum(-1)
    found = result.samples.groupby("n").weight.sum().reindex(counts, fill_value=0)
    assert found.to_numpy() == pytest.approx(mass / mass.sum(), abs=0.03)


def test_two_modes_get_their_own_probabilities():
    prior = stats.norm(0.4, 1)
    result = fit(lambda a, root: decay(a, root**2), {"a": (0.5, 4), "root": prior}, sigma=0.05)
    root = np.sqrt(by_quadrature(normal)["b"][0])
    share = prior.pdf(root) / (prior.pdf(root) + prior.pdf(-root))
    assert result.samples.weight[result.samples.root > 0].sum() == pytest.approx(share, abs=0.03)
    assert any("2 separate modes" in warning for warning in result.warnings)


def test_label_switching_is_tried_for_whole_components_first():
    box = dict.fromkeys(("h1", "h2"), cb.Parameter(0, 4)) | {"shift": cb.Parameter(-1, 1)}
    problem = cb.Problem(box | dict.fromkeys(("c1", "c2"), cb.Parameter(1, 9)))
    images = symmetric_images(problem, np.arange(5), np.array([1.0, 2, 3, 4, 5]))
    assert images.tolist() == [[2, 1, 3, 5, 4], [2, 1, 3, 4, 5], [1, 2, 3, 5, 4], [1, 2, -3, 4, 5]]


def test_stored_runs_train_it_for_free(tmp_path):
    store = tmp_path / "runs.db"
    before = len(fit(sigma=0.05, method="metropolis", max_runs=300, store=store).runs)
    result = fit(sigma=0.05, store=store)
    assert_moments(result, by_quadrature(normal))
    assert len(result.runs) - before < len(fit(sigma=0.05).runs)


@pytest.mark.parametrize(
    ("model", "runs", "warning"),
    [
        (decay, 12, "The emulator is not accurate"),
        (lambda a, b: decay(a, b) + 0.1 * np.sin(900 * a * b + T), 80, "kinks, jumps or noise"),
        (lambda a, b, rng: rng.normal(decay(a, b), 0.05), 40, "The model is stochastic"),
    ],
    ids=["too few runs", "rough", "stochastic"],
)
def test_says_when_it_is_out_of_its_depth(model, runs, warning):
    result = fit(model, sigma=0.05, max_runs=runs)
    assert any(warning in each for each in result.warnings)
    assert result.stopped == "max_runs"


def test_refuses_a_bare_loss():
    with pytest.raises(cb.StudyError, match="pick metropolis"):
        cb.calibrate(lambda a: a, {"a": (0, 1)}, method="surrogate-mcmc")


def test_influenza_in_sixty_runs(shared):
    arguments, reference = epidemics.influenza(shared / "data/epidemic")
    result = cb.calibrate(**arguments, method="surrogate-mcmc", seed=1)
    assert_moments(result, reference)
    assert len(result.runs) <= 60


@pytest.mark.slow
def test_lynx_hare_in_250_runs(shared):
    arguments, reference = epidemics.lynx_hare(shared / "data/epidemic")
    assert_moments(
        cb.calibrate(**arguments, method="surrogate-mcmc", max_runs=250, seed=1), reference
    )
