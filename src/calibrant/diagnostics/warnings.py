"""The warnings about a study, collected in one place for `Result.warnings` and the verdict."""

from collections.abc import Iterator

import numpy as np

from calibrant.diagnostic import Diagnostic
from calibrant.diagnostics.abc_checks import coverage_diagnostics
from calibrant.diagnostics.sample_quality import sample_diagnostics
from calibrant.diagnostics.standard_errors import standard_error_diagnostics
from calibrant.diagnostics.summary import StudySummary
from calibrant.diagnostics.uncertainty import uncertainty_of

# A value is at its bound within this fraction of the range, and of the bound itself (heuristic).
_AT_BOUND_OF_RANGE, _AT_BOUND_OF_VALUE = 1e-3, 0.01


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
        *(() if is_sampled else _selection_bias(summary)),
        *standard_error_diagnostics(summary),
        *(sample_diagnostics(posterior) if posterior else ()),
        *coverage_diagnostics(summary),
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
    # A parameter that is not identifiable lies on a bound by accident.
    estimates = found.estimates if found else {}
    arbitrary = {name for name, e in estimates.items() if e.state not in ("known", "unmeasured")}
    with np.errstate(all="ignore"):
        unit = problem.to_unit(point)
    for name, parameter, value, position in zip(
        problem.names, problem.free, point, unit, strict=True
    ):
        side = "min" if position < 0.5 else "max"
        bound = getattr(parameter, side)
        if parameter.discrete or bound is None or name in arbitrary:
            continue
        if abs(position - (side == "max")) > _AT_BOUND_OF_RANGE:
            continue
        # Near the foot of a very wide range is not at its end: 3 within 1 to 10,000.
        if abs(value - bound) <= (
            _AT_BOUND_OF_VALUE * abs(bound) or 1e-6 * np.ptp(parameter.bounds)
        ):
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
            message = f"{fit.term.label} could not be validated: {fit.error}"
            yield Diagnostic("validation", "not judged", message)


def _selection_bias(summary: StudySummary) -> Iterator[Diagnostic]:
    is_replicated = summary.findings.best or "front" in summary.findings.tables
    if summary.best and summary.problem.stochastic and not is_replicated:
        yield Diagnostic(
            "convergence",
            "doubtful",
            "The model is stochastic and the best loss is that of a single run, so it has a "
            "selection bias: the lowest sampled loss understates the expected loss.",
            advice="An optimiser confirms its best with fresh runs at the end of its budget.",
        )
