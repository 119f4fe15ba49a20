"""The rise of a loss above its minimum, as a likelihood-ratio statistic."""

from dataclasses import dataclass
from statistics import median

import numpy as np

from calibrant.diagnostics.fit_statistics import fit_statistics
from calibrant.diagnostics.summary import StudySummary
from calibrant.diagnostics.uncertainty import Uncertainty
from calibrant.methods.optimise._covariance.working import is_likelihood_fit


@dataclass(frozen=True)
class LossScale:
    """The `best` loss rises by `unit` at one standard error, known to so many `degrees`.

    A loss that `is_root` is like an RMSE: it is its square that is quadratic near the minimum.
    """

    best: float
    unit: float
    degrees: float
    is_root: bool

    def deviance(self, loss: float) -> float:
        """The statistic, which has a chi-square or F distribution with one degree of freedom."""
        rise = loss - self.best
        return (rise * (loss + self.best) / (2 * self.best) if self.is_root else rise) / self.unit

    def critical(self, level: float) -> float:
        """The statistic at the ends of a confidence interval."""
        from scipy.special import stdtrit

        return float(stdtrit(self.degrees, (1 + level) / 2)) ** 2


def loss_scale(
    summary: StudySummary, found: Uncertainty | None, name: str = ""
) -> LossScale | None:
    """That behind one parameter's interval, or a typical one; None if the loss has none."""
    problem, loss = summary.problem, summary.loss
    is_root = not problem.penalties and all(t.metric_name == "rmse" for t in problem.terms)
    if problem.stochastic or (is_root and loss <= 0):
        return None
    known = {n: e for n, e in found.estimates.items() if e.loss_unit} if found else {}
    if own := [known[name]] if name in known else list(known.values()):
        unit = median(each.loss_unit or 0.0 for each in own)
        return LossScale(loss, unit, min(each.degrees for each in own), is_root)
    if is_likelihood_fit(problem):
        return LossScale(loss, 1.0, np.inf, is_root=False)
    statistics = fit_statistics(summary)
    if not (problem.is_least_squares and statistics and statistics["reduced_chi2"] and loss > 0):
        return None
    degrees = statistics["degrees_of_freedom"] or 1
    unit = loss / degrees / (2 if is_root else 1)
    if problem.uncertainty.absolute_sigma:
        return LossScale(loss, unit / statistics["reduced_chi2"], np.inf, is_root)
    return LossScale(loss, unit, degrees, is_root)
