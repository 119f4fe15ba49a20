import numpy as np
import pytest

import calibrant as cb

T = np.linspace(0, 10, 40)
ERRORS = np.random.default_rng(0).normal(0, 0.05, T.size)
BOUNDS = {"a": (0, 10), "b": (0.01, 3)}
OBSERVED = 4 * np.exp(-0.6 * T) + ERRORS


def decay(a, b):
    return a * np.exp(-b * T)


def minima_of(result):
    return result._published("minima")


def test_a_higher_effort_continues_a_finished_study_and_repeats_no_run(tmp_path):
    def fit(effort):
        return cb.calibrate(decay, BOUNDS, OBSERVED, effort=effort, seed=1, store=tmp_path / "a.db")

    quick, normal, thorough = map(fit, ("quick", "normal", "thorough"))
    assert len(quick.runs) < 35 < len(normal.runs) < 70 < len(thorough.runs)
    assert thorough.runs.a[: len(normal.runs)].equals(normal.runs.a)
    assert not thorough.runs.duplicated(["a", "b"]).any()
    at_once = cb.calibrate(decay, BOUNDS, OBSERVED, effort="thorough", seed=1)
    assert len(thorough.runs) < len(at_once.runs) + 15  # the earlier standard errors
    assert quick.loss == pytest.approx(thorough.loss, rel=1e-4)
    assert 'effort = "normal"' in quick.reason
    assert 'effort = "thorough"' in normal.reason
    assert "effort" not in thorough.reason


def test_quick_stays_in_the_minimum_at_the_start_and_normal_leaves_it():
    def fit(effort):
        parameters = {"w": cb.Parameter(0.5, 3, start=0.7), "a": cb.Parameter(0, 3, start=1)}
        observed = 2 * np.sin(2.4 * T) + ERRORS
        return cb.calibrate(
            lambda w, a: a * np.sin(w * T), parameters, observed, effort=effort, seed=1
        )

    assert fit("quick").best["w"] < 2
    assert fit("normal").best["w"] == pytest.approx(2.4, abs=0.01)


@pytest.mark.parametrize("seed", range(3))
def test_quick_does_not_take_a_plateau_for_a_minimum(seed):
    def peak(at, height):
        return height * np.exp(-(((T - at) / 0.5) ** 2))

    parameters = {"at": cb.Parameter(-4, 14, start=-3.9), "height": cb.Parameter(0, 5, start=1)}
    result = cb.calibrate(peak, parameters, peak(5, 2), effort="quick", seed=seed)
    assert result.best["at"] == pytest.approx(5, abs=0.05)


def test_the_keyword_overrides_the_study_file(tmp_path):
    (tmp_path / "model.py").write_text("def f(x):\n    return [x, 2 * x, 3 * x]\n")
    (tmp_path / "study.toml").write_text(
        '[model]\nfunction = "model.py:f"\n[parameters]\nx = { min = 0, max = 3 }\n'
        '[targets.y]\nobserved = [1, 2.1, 2.9]\n[method]\nname = "auto"\neffort = "quick"\n'
    )
    assert "local search" in cb.run(tmp_path / "study.toml", workers=1).reason
    assert "all 4 starts" in cb.run(tmp_path / "study.toml", workers=1, effort="normal").reason


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"effort": "thorogh"}, 'Did you mean "thorough"'),
        ({"effort": "quick", "method": "dds"}, "option of auto"),
    ],
)
def test_refuses_an_effort_that_would_do_nothing(keywords, message):
    with pytest.raises(cb.StudyError, match=message):
        cb.calibrate(decay, BOUNDS, OBSERVED, **keywords)


def test_lists_the_distinct_minima_best_first():
    result = cb.calibrate(
        lambda x: [x * x - 1, 0.3 * (x - 0.5), 0.1], {"x": (-2, 2)}, np.zeros(3),
        metric="sse", effort="thorough", seed=1,
    )  # fmt: skip
    roots = np.sort(np.roots([4, 0, -4 + 0.18, -0.09]))  # of the loss's derivative
    minima = minima_of(result)
    assert minima.x.tolist() == pytest.approx([roots[2], roots[0]], abs=2e-3)
    assert minima.loss.tolist() == result.runs.loss[minima.run].tolist()
    assert minima.starts.min() > 1


def test_lists_mirrored_minima_apart_and_a_ridge_once():
    def fit(model):
        parameters = {"a": (-3, 3), "b": (0.5, 3)}
        return cb.calibrate(model, parameters, 2 * T + 1 + ERRORS, effort="thorough", seed=1)

    mirrored = minima_of(fit(lambda a, b: a * a * T + b))
    assert sorted(mirrored.a[:2]) == pytest.approx([-(2**0.5), 2**0.5], abs=0.01)
    assert len(minima_of(fit(lambda a, b: a * b * T + 1))) == 1


@pytest.mark.parametrize(("output", "observed"), [(np.zeros(T.size), OBSERVED), (1.0, None)])
def test_a_loss_that_is_flat_wherever_it_was_tried_has_not_converged(output, observed):
    result = cb.calibrate(lambda a, b: output, BOUNDS, observed, effort="quick", seed=1)
    assert "plateau" in result.reason
    assert not result._summary.last.converged
