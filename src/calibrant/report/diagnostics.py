"""What a modeller should know before trusting a fit, in sentences."""

from collections.abc import Iterator

import numpy as np

from calibrant.report.account import Account
from calibrant.report.checks import doubts_about_checks
from calibrant.report.doubts import doubts_about
from calibrant.report.remarks import Remark
from calibrant.report.sample_doubts import doubts_about_samples
from calibrant.report.uncertainty import uncertainty_of

_AT_BOUND = 1e-3  # of the range


def warnings_about(account: Account) -> list[str]:
    """Every warning that the runs give cause for, and then the method's own."""
    found = [remark.warning for remark in remarks_about(account)]
    return [*found, *(account.findings.warnings or ())]


def remarks_about(account: Account) -> list[Remark]:
    """The warnings that the runs give cause for. The verdict takes in every one of them."""
    is_sampled = account.family == "infer"  # then the best run is not the result
    posterior = account.final_posterior
    return [
        *_stages(account),
        *_failures(account),
        *(() if is_sampled else _bounds(account)),
        *_validation(account),
        *(() if is_sampled else _luck(account)),
        *doubts_about(account),
        *(doubts_about_samples(posterior) if posterior else ()),
        *doubts_about_checks(account),
    ]


def _stages(account: Account) -> Iterator[Remark]:
    reached, planned = account.method.count(", ") + 1, account.about.get("stages", 1)
    if reached < planned:
        yield Remark(
            "convergence",
            "doubtful",
            f"Only {reached} of the {planned} stages have begun, so this is the best of stage "
            f"{reached}, on its own targets and constants.",
            advice="Resume, with a larger budget if need be.",
        )


def _failures(account: Account) -> Iterator[Remark]:
    if account.failed:
        commonest = account.failures[0]
        yield Remark(
            "failures",
            "doubtful",
            f"{account.failed} of {account.runs} runs failed. The commonest cause, first seen in "
            f"run {commonest.number}: {commonest.cause}",
        )


def _bounds(account: Account) -> Iterator[Remark]:
    problem = account.problem
    if not account.best or account.last_method == "morris":  # half its grid is on the bounds
        return
    point, found = problem.point(account.best), uncertainty_of(account)
    # Where any value would do, one that happens to lie on a bound is not held back by it.
    estimates = found.estimates if found else {}
    arbitrary = {name for name, e in estimates.items() if e.state not in ("known", "unmeasured")}
    with np.errstate(all="ignore"):
        unit = problem.to_unit(point)
    for name, parameter, value, share in zip(problem.names, problem.free, point, unit, strict=True):
        side = "min" if share < 0.5 else "max"
        bound = getattr(parameter, side)
        if parameter.discrete or bound is None or abs(share - (side == "max")) > _AT_BOUND:
            continue
        if name in arbitrary:
            continue
        # Near the foot of a very wide range is not at its end: 3 within 1 to 10,000.
        if abs(value - bound) <= (0.01 * abs(bound) or 1e-6 * np.ptp(parameter.bounds)):
            yield Remark(
                "parameters",
                "doubtful",
                f"{name} is at its bound ({side} = {bound:g}), so the best fit may lie beyond it.",
                f"Its best value is {value:.6g}.",
                "Widen the bound if that makes sense, or else fix the parameter there.",
                (name,),
            )


def _validation(account: Account) -> Iterator[Remark]:
    for fit in account.fits:
        if fit.trouble:
            answer = f"{fit.term.label} could not be validated: {fit.trouble}"
            yield Remark("validation", "not judged", answer)


def _luck(account: Account) -> Iterator[Remark]:
    is_told = account.findings.best or "front" in account.findings.tables
    if account.best and account.problem.stochastic and not is_told:
        yield Remark(
            "convergence",
            "doubtful",
            "The model is stochastic and the best loss is that of a single run, so luck flatters "
            "it.",
            advice="An optimiser confirms its best with fresh runs at the end of its budget.",
        )
