"""How good the fit is, beside the mean of the observations, which needs no model."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from calibrant.diagnostic import Diagnostic
from calibrant.diagnostics.residual_statistics import (
    fitted,
    is_exact,
    misses,
    on_error_scale,
    pairing_of,
    root_mean_square,
)
from calibrant.diagnostics.run_history import RunHistory
from calibrant.diagnostics.sample_quality import is_telling
from calibrant.diagnostics.summary import StudySummary
from calibrant.problem.fit import Fit
from calibrant.problem.pairing.keys import axis_of, group_codes
from calibrant.wording import joined, percent

_FEWEST = 3  # observations that have a mean to beat
_WEAK = 0.5  # of the variance
_WORSE, _SLIP, _BY_CHANCE = 1.5, 0.1, 0.01
_WITHIN = 3.0  # sigmas
_LUCKIEST = "The luckiest run"


@dataclass(frozen=True)
class _Trial:
    """Root mean square errors: the model's, and the `baseline`'s."""

    fit: Fit
    error: float
    baseline: float

    @property
    def skill(self) -> float:
        """The share of the baseline's squared error that the model removes."""
        ratio = self.error / self.baseline if self.baseline else math.inf
        return 1 - ratio * ratio

    @property
    def unit(self) -> str:
        pairs, term = pairing_of(self.fit), self.fit.term
        if term.likelihood.name == "lognormal" or term.target.comparison.transform:
            return f" in {term.target.comparison.transform or 'log'}"
        return " sigma" if (pairs.sigma != 1).any() else ""


def judge_calibration(
    summary: StudySummary, trail: RunHistory, warned: list[Diagnostic]
) -> Iterator[Diagnostic]:
    """The series that do not beat their mean, those that do, and the single values."""
    yield from warned
    if not (fits := fitted(summary)):
        yield Diagnostic("fit", "not judged", "There are no observations to compare with.")
    trials = [_trial(fit, fit) for fit in fits if fit.simulated.size >= _FEWEST]
    series = [t for t in trials if t.baseline and not _fits_a_distribution(t)]
    weak = [t for t in series if t.skill < _WEAK and not _is_within_sigma(t.fit)]
    subject = _subject(summary)
    advice = "Check the units and the pairing of the observations, the bounds, and the search."
    if (named := summary.findings.best) and named.why:
        advice = "Another point of the front may fit it better. Fit it alone to test the model."
    if by_chance := [t for t in weak if _may_be_chance(summary, t)]:
        yield Diagnostic(
            "fit",
            "not judged",
            f"{subject} explains under half of the variance of {_names(by_chance)}, but the rest "
            "may be the model's own chance.",
            _worst(by_chance),
            "Make predictions, and see whether the observations lie among them.",
        )
    doubted = [t for t in weak if t not in by_chance]
    if useless := [t for t in doubted if t.skill < 0.005]:
        answer = f"{subject} fits {_names(useless)} no better than the mean of the observations."
        yield Diagnostic("fit", "doubtful", answer, _worst(useless), advice)
    if poor := [t for t in doubted if t not in useless]:
        answer = f"{subject} explains under half of the variance of {_names(poor)}."
        noise = " If the observations are that noisy, give their sigma."
        yield Diagnostic("fit", "doubtful", answer, _worst(poor), advice + noise)
    if good := [t for t in series if t.skill >= _WEAK]:
        least = math.floor(1000 * min(t.skill for t in good)) / 10
        share = f"{'at least ' if len(good) > 1 else ''}{least:g}%"
        answer = f"{subject} explains {share} of the variance of {_names(good)}."
        if all(is_exact(t.fit) for t in good):
            answer = f"{subject} matches {_names(good)} all but exactly."
        lucky = "Luck flatters it. To see how the usual run fits, make predictions."
        yield Diagnostic("fit", "sound", answer, _worst(good), lucky * (subject == _LUCKIEST))
    yield from _beyond_sigma(summary, good)
    told = [t.fit for t in (*weak, *good)]
    yield from _without_baseline(subject, [fit for fit in fits if fit not in told])


def _may_be_chance(summary: StudySummary, trial: _Trial) -> bool:
    """Two runs of pure noise differ by 1.4 times as much as either does from its mean."""
    is_compromise = summary.findings.best and summary.findings.best.why  # it misses on purpose
    return summary.problem.stochastic and not is_compromise and trial.error < 2 * trial.baseline


def _beyond_sigma(summary: StudySummary, trials: list[_Trial]) -> Iterator[Diagnostic]:
    """An optimiser takes sigma only as a weight, but chains take it at its word."""
    posterior = summary.final_posterior
    if not (posterior and posterior.chains and is_telling(posterior)) or posterior.is_approximate:
        return
    stated = [t for t in trials if _is_stated(t.fit) and not _is_within_sigma(t.fit)]
    normal = [t for t in stated if t.fit.term.likelihood.name in ("normal", "lognormal")]
    if beyond := [t for t in normal if t.error > _WORSE]:
        yield Diagnostic(
            "fit",
            "doubtful",
            f"The best run misses {_names(beyond)} by more than the stated errors, so the "
            "posterior is too narrow.",
            f"The root mean square error is {'up to ' * (len(beyond) > 1)}"
            f"{max(t.error for t in beyond):.3g} sigma.",
            "Check sigma, or leave it out so that it is inferred.",
        )


def judge_validation(
    summary: StudySummary, trail: RunHistory, warned: list[Diagnostic]
) -> Iterator[Diagnostic]:
    """The baseline is still the mean in calibration, as nothing else could have been known."""
    yield from warned
    before = {fit.term: fit for fit in summary.fits if fit.range == "calibrate"}
    held_back = [f for f in summary.fits if f.range == "validate" and not f.error]
    if not (held_back or warned):
        advice = "To test the model on data that it was not fitted to, set a target's validate."
        if fitted(summary):
            yield Diagnostic(
                "validation", "not judged", "No observations were held back.", "", advice
            )
        else:
            yield Diagnostic("validation", "not judged", "There are no observations to hold back.")
    groups: dict[str, list[tuple[_Trial, _Trial]]] = {}
    for fit in held_back:
        first, second = _trial(before[fit.term], before[fit.term]), _trial(fit, before[fit.term])
        groups.setdefault(_outcome(first, second, summary), []).append((first, second))
    for outcome, pairs in groups.items():
        first, second = max(pairs, key=lambda pair: pair[1].error / (pair[0].error or math.inf))
        names = _names([trial for trial, _ in pairs])
        answer = {
            "holds": f"The fit of {names} holds on the observations that were held back.",
            "worse": f"The fit of {names} is much worse in validation than in calibration.",
            "useless": f"In validation, the model fits {names} no better than a constant.",
        }[outcome]
        evidence = (
            f"{_whose(second, len(pairs))} root mean square error is {_rounded(second.error)}"
            f"{second.unit} there, against {_rounded(first.error)} in calibration; the mean from "
            f"calibration would miss by {_rounded(second.baseline)}."
        )
        advice = (
            "Do not predict with it yet. Fit fewer parameters, or look for what differs between "
            "the two ranges."
        )
        if outcome == "holds":
            yield Diagnostic("validation", "sound", answer, evidence)
        else:
            yield Diagnostic("validation", "doubtful", answer, evidence, advice)


def _outcome(first: _Trial, second: _Trial, summary: StudySummary) -> str:
    from scipy.special import fdtrc

    is_worse = second.error > _WORSE * first.error and not is_exact(second.fit)
    if is_worse and first.error:
        # Fitting flatters the one error and burdens the other: Akaike's final prediction error.
        count = first.fit.simulated.size
        used = min(summary.problem.dimension, count / 2)
        ratio = min(second.error / first.error, 1e9) ** 2 * (count - used) / (count + used)
        is_worse = fdtrc(second.fit.simulated.size, count - used, ratio) < _BY_CHANCE
    is_weak = first.skill < _WEAK and not (
        _is_within_sigma(first.fit) or _fits_a_distribution(first) or _may_be_chance(summary, first)
    )
    if second.skill <= 0 and (is_worse or is_weak) and not is_exact(second.fit):
        return "useless"
    # Errors that only grow with the values leave as much of the variance explained.
    own = _trial(second.fit, second.fit)
    return "worse" if is_worse and not own.skill > first.skill - _SLIP else "holds"


def _trial(fit: Fit, source: Fit) -> _Trial:
    """The baseline is the mean of the `source`; of each series, such as a well, that has one."""
    pairs, known = pairing_of(fit), pairing_of(source)
    keys = tuple(np.concatenate(both) for both in zip(known.keys, pairs.keys, strict=True))
    along, count = axis_of(keys), known.observed.size
    others = tuple(key for i, key in enumerate(keys) if along not in (None, i))
    series = group_codes(others, count + pairs.observed.size)
    values, weights = (
        on_error_scale(fit.term, known.observed),
        (known.sigma.min() / known.sigma) ** 2,
    )
    sums, totals, counts = (
        np.bincount(series[:count], each, series.max() + 1)
        for each in (weights * values, weights, None)
    )
    means = np.full(sums.size, np.average(values, weights=weights))
    np.divide(sums, totals, out=means, where=(counts >= _FEWEST) & (totals > 0))
    observed = on_error_scale(fit.term, pairs.observed)
    errors = means[series[count:]] - observed
    errors[np.abs(errors) <= 1e-12 * np.abs(observed)] = 0  # the rounding of a constant's mean
    return _Trial(fit, root_mean_square(misses(fit)), root_mean_square(errors / pairs.sigma))


def _fits_a_distribution(trial: _Trial) -> bool:
    """One simulated value under a likelihood is at best the mean, and is meant to be no more."""
    fit = trial.fit
    return bool(fit.term.target.likelihood and not np.ptp(fit.simulated) and trial.skill > -0.1)


def _is_within_sigma(fit: Fit) -> bool:
    """Chi-square is within three standard deviations of what the stated errors would give."""
    most = 1 + _WITHIN * math.sqrt(2 / fit.simulated.size)
    if fit.simulated.size < _FEWEST:
        most = _WITHIN**2
    return _is_stated(fit) and root_mean_square(misses(fit)) <= math.sqrt(most)


def _is_stated(fit: Fit) -> bool:
    return pairing_of(fit).has_sigma and not fit.term.likelihood.names


def _without_baseline(subject: str, fits: list[Fit]) -> Iterator[Diagnostic]:
    groups: dict[str, list[Fit]] = {}
    for fit in fits:
        stated = "beyond" if pairing_of(fit).has_sigma else "open"
        is_met = is_exact(fit) and subject != _LUCKIEST  # of many runs, one will hit a count
        kind = "exact" if is_met else "within" if _is_within_sigma(fit) else stated
        groups.setdefault(kind, []).append(fit)
    for kind, own in groups.items():
        names = joined(fit.term.label for fit in own)
        size = f"{max(root_mean_square(misses(fit)) for fit in own):.2g} sigma"
        evidence = f"The root mean square error is {'at most ' if len(own) > 1 else ''}{size}."
        if kind == "exact":
            yield Diagnostic("fit", "sound", f"{subject} matches {names} all but exactly.")
        elif kind == "within":
            answer = f"{subject} matches {names} within the stated errors."
            yield Diagnostic("fit", "sound", answer, evidence)
        elif kind == "beyond":
            answer = f"{subject} misses {names} by more than the stated errors."
            advice = "Check sigma, the units and the bounds, or look for what the model leaves out."
            yield Diagnostic("fit", "doubtful", answer, evidence, advice)
        else:
            yield Diagnostic(
                "fit",
                "not judged",
                f"There is no baseline to beat for {names}, which would take several values that "
                "vary in both the observations and the model.",
                "" if subject == _LUCKIEST else _relative_miss(own),
                "Give sigma to say how near is near enough.",
            )


def _relative_miss(fits: list[Fit]) -> str:
    shares = {
        fit.term.label: root_mean_square(fit.simulated - pairing_of(fit).observed) / size
        for fit in fits
        if (size := root_mean_square(pairing_of(fit).observed))
    }
    if not shares:
        return ""
    name = max(shares, key=shares.__getitem__)
    return f"The model misses {name} by {percent(shares[name])}{', the most' * (len(fits) > 1)}."


def _subject(summary: StudySummary) -> str:
    if (named := summary.findings.best) and named.why:
        return "The compromise"
    if summary.problem.stochastic:
        return "A fresh run at the best values" if named and named.statistic else _LUCKIEST
    return "The best run"


def _rounded(value: float) -> str:
    """To three digits, with 1730 for 1.73e+03."""
    return f"{float(f'{value:.3g}'):g}"


def _names(trials: Sequence[_Trial]) -> str:
    return joined(trial.fit.term.label for trial in trials)


def _whose(trial: _Trial, count: int) -> str:
    return f"For {trial.fit.term.label}, the worst, the" if count > 1 else "The"


def _worst(trials: Sequence[_Trial]) -> str:
    trial = min(trials, key=lambda each: each.skill)
    return (
        f"{_whose(trial, len(trials))} root mean square error is {_rounded(trial.error)}"
        f"{trial.unit}, where the mean of the observations would miss by "
        f"{_rounded(trial.baseline)}."
    )
