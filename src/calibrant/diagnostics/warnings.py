"""What a modeller should know before trusting a fit, in sentences."""

from collections.abc import Iterator

import numpy as np

from calibrant.diagnostic import Diagnostic
from calibrant.diagnostics.abc_checks import doubts_about_checks
from calibrant.diagnostics.sample_quality import doubts_about_samples
from calibrant.diagnostics.standard_errors import doubts_about
from calibrant.diagnostics.summary import StudySummary
from calibrant.diagnostics.uncertainty import uncertainty_of

_AT_BOUND = 1e-3  # of the range


def warnings_about(summary: StudySummary) -> list[Diagnostic]:
    """Every warning: about the input, from the runs, and from the method."""
    return [*summary.input_diagnostics, *run_diagnostics(summary), *method_diagnostics(summary)]


def method_diagnostics(summary: StudySummary) -> list[Diagnostic]:
    """The method's own warnings. Plain text is taken to be about its convergence."""
    return [
        each if isinstance(each, Diagnostic) else Diagnostic("convergence", "doubtful", each)
        for each in summary.findings.warnings or ()
    ]


def run_diagnostics(summary: StudySummary) -> list[Diagnostic]:
    """The warnings that are computed from the stored runs and samples."""
    is_sampled = summary.kind == "sampler"  # then the best run is not the result
    posterior = summary.final_posterior
    return [
        *_stages(summary),
        *_failures(summary),
        *(() if is_sampled else _bounds(summary)),
        *_validation(summary),
        *(() if is_sampled else _luck(summary)),
        *doubts_about(summary),
        *(doubts_about_samples(posterior) if posterior else ()),
        *doubts_about_checks(summary),
    ]


def _stages(summary: StudySummary) -> Iterator[Diagnostic]:
    reached, planned = len(summary.stages), summary.about.get("stages", 1)
    if reached < planned:
        yield Diagnostic(
            "convergence",
            "doubtful",
            f"Only {reached} of the {planned} stages have begun, so this is the best of stage "
            f"{reached}, on its own targets and constants.",
            advice="Resume, with a larger budget if need be.",
        )


def _failures(summary: StudySummary) -> Iterator[Diagnostic]:
    if summary.failed:
        commonest = summary.failures[0]
        yield Diagnostic(
            "failures",
            "doubtful",
            f"{summary.failed} of {summary.runs} runs failed. The commonest cause, first seen in "
            f"run {commonest.number}: {commonest.cause}",
        )


def _bounds(summary: StudySummary) -> Iterator[Diagnostic]:
    problem = summary.problem
    if not summary.best or "grid" in summary.last.traits:  # half its grid is on the bounds
        return
    point, found = problem.point(summary.best), uncertainty_of(summary)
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
            yield Diagnostic(
                "parameters",
                "doubtful",
                f"{name} is at its bound ({side} = {bound:g}), so the best fit may lie beyond it.",
                f"Its best value is {value:.6g}.",
                "Widen the bound if that makes sense, or else fix the parameter there.",
                (name,),
            )


def _validation(summary: StudySummary) -> Iterator[Diagnostic]:
    for fit in summary.fits:
        if fit.error:
            answer = f"{fit.term.label} could not be validated: {fit.error}"
            yield Diagnostic("validation", "not judged", answer)


def _luck(summary: StudySummary) -> Iterator[Diagnostic]:
    is_told = summary.findings.best or "front" in summary.findings.tables
    if summary.best and summary.problem.stochastic and not is_told:
        yield Diagnostic(
            "convergence",
            "doubtful",
            "The model is stochastic and the best loss is that of a single run, so luck flatters "
            "it.",
            advice="An optimiser confirms its best with fresh runs at the end of its budget.",
        )
