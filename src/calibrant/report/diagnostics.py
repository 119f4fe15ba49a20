"""What a modeller should know before trusting a fit, in sentences."""

from collections.abc import Iterator

import numpy as np

from calibrant.report.account import Account
from calibrant.report.doubts import doubts_about

_AT_BOUND = 1e-3  # of the range


def warnings_about(account: Account) -> list[str]:
    """Every warning that the runs give cause for, and then the method's own."""
    found = [
        *_stages(account),
        *_failures(account),
        *_bounds(account),
        *_validation(account),
        *_luck(account),
        *doubts_about(account),
    ]
    return [*found, *(account.findings.warnings or ())]


def _stages(account: Account) -> Iterator[str]:
    reached, planned = account.method.count(", ") + 1, account.about.get("stages", 1)
    if reached < planned:
        yield (
            f"Only {reached} of the {planned} stages have begun, so this is the best of stage "
            f"{reached}, on its own targets and constants. Resume, with a larger budget if need be."
        )


def _failures(account: Account) -> Iterator[str]:
    if account.failed:
        commonest = account.failures[0]
        yield (
            f"{account.failed} of {account.runs} runs failed. The commonest cause, first seen in "
            f"run {commonest.number}: {commonest.cause}"
        )


def _bounds(account: Account) -> Iterator[str]:
    problem = account.problem
    if not account.best or account.method.endswith("morris"):  # half its grid is on the bounds
        return
    point = problem.point(account.best)
    with np.errstate(all="ignore"):
        unit = problem.to_unit(point)
    for name, parameter, value, share in zip(problem.names, problem.free, point, unit, strict=True):
        side = "min" if share < 0.5 else "max"
        bound = getattr(parameter, side)
        if parameter.discrete or bound is None or abs(share - (side == "max")) > _AT_BOUND:
            continue
        # Near the foot of a very wide range is not at its end: 3 within 1 to 10,000.
        if abs(value - bound) <= (0.01 * abs(bound) or 1e-6 * np.ptp(parameter.bounds)):
            yield (
                f"{name} is at its bound ({side} = {bound:g}), so the best fit may lie beyond it. "
                "Widen the bound if that makes sense, or else fix the parameter there."
            )


def _validation(account: Account) -> Iterator[str]:
    for fit in account.fits:
        if fit.trouble:
            yield f"{fit.term.label} could not be validated: {fit.trouble}"


def _luck(account: Account) -> Iterator[str]:
    is_told = account.findings.best or "front" in account.findings.tables
    if account.best and account.problem.stochastic and not is_told:
        yield (
            "The model is stochastic and the best loss is that of a single run, so luck flatters "
            "it. An optimiser confirms its best with fresh runs at the end of its budget."
        )
