"""Warnings about samples: whether they can be trusted, and what they leave open."""

import math
from collections.abc import Iterator

import numpy as np

from calibrant.diagnostic import Diagnostic
from calibrant.diagnostics.posterior import Marginal, PosteriorSummary, shares_below
from calibrant.diagnostics.standard_errors import MOST_PAIRS, WIDE
from calibrant.numerics.mcmc_diagnostics import ENOUGH, MIXED
from calibrant.problem.samples import quantiles
from calibrant.wording import joined, percent

NARROWED = 0.25  # of the prior's interval

_ENOUGH_INDEPENDENT = 100  # five then lie beyond each end of an interval
_FEWEST = 30  # effective samples, below which not even the shape is known
_AS_WIDE, _ALIKE = 0.85, 0.1
_CORRELATED = 0.95
# Of the weight, a half-normal has 15% in the tenth nearest its bound, and a uniform 9.5%. Its 5%
# quantile is 0.09 of its median; that of a skewed hump beside the bound is 0.2 or more.
_PILED, _TOUCHING = 0.12, 0.15


def doubts_about_samples(posterior: PosteriorSummary) -> Iterator[Diagnostic]:
    """Every warning that the samples give cause for."""
    yield from _mixing(posterior)
    if not is_telling(posterior):
        return
    ridges = list(_ridges(posterior))
    yield from ridges
    named = {name for remark in ridges for name in remark.names}
    unmoved = [e.name for e in posterior.free if e.name not in named and is_as_prior(e)]
    if unmoved:
        yield _uninformed(posterior, unmoved)
    for each in posterior.free:
        if not is_as_prior(each):
            yield from _piles(posterior, each)


def is_telling(posterior: PosteriorSummary) -> bool:
    """Whether the samples show at least the posterior's rough shape."""
    return not _unmixed(posterior) and fewest_effective(posterior) >= _FEWEST


def fewest_effective(posterior: PosteriorSummary) -> float:
    """The smallest effective size of any parameter that varies."""
    sizes = [e.effective_size for e in posterior.marginals if not math.isnan(e.effective_size)]
    return min(sizes, default=len(posterior.samples))


def _unmixed(posterior: PosteriorSummary) -> list[Marginal]:
    """The worst first. A whole number may rightly stay at one value; no other number does."""
    if not posterior.chains:
        return []
    stuck = [e for e in posterior.free if math.isnan(e.r_hat) and not e.parameter.discrete]
    apart = [each for each in posterior.free if each.r_hat > MIXED]
    return sorted(apart, key=lambda each: -each.r_hat) + stuck


def _mixing(posterior: PosteriorSummary) -> Iterator[Diagnostic]:
    size, enough = fewest_effective(posterior), ENOUGH if posterior.chains else _ENOUGH_INDEPENDENT
    if unmixed := _unmixed(posterior):
        names, worst = joined(each.name for each in unmixed), unmixed[0].r_hat
        how = f"they disagree on {names} (R-hat {worst:.3f})"
        yield Diagnostic(
            "convergence",
            "doubtful",
            f"The chains have not mixed: {how if worst < math.inf else f'{names} hardly moved'}, "
            "so the samples are not yet the posterior.",
            f"R-hat compares the spread between chains with that within them, and should be under "
            f"{MIXED}.",
            "Raise max_runs. If the traces stay apart, there are separate peaks or a long ridge: "
            "narrow the priors, or fix a parameter.",
        )
    elif round(size) < enough:
        more = math.ceil(enough / size)
        yield Diagnostic(
            "convergence",
            "doubtful",
            f"There are too few effective samples ({size:.0f}, where {enough} are wanted), so the "
            "intervals are rough.",
            f"The effective size is the number of independent, equal draws that would tell as much "
            f"as these {len(posterior.samples):,}.",
            f"Raise max_runs, about {more} times"
            + (", or accept more of the runs." if posterior.is_approximate else "."),
        )


def _ridges(posterior: PosteriorSummary) -> Iterator[Diagnostic]:
    def is_wide(each: Marginal) -> bool:
        lower, median, upper = each.interval
        return upper - lower > WIDE * abs(median) and not each.narrowing <= NARROWED

    pairs = [p for p in posterior.pairs if abs(p[2]) >= _CORRELATED and all(map(is_wide, p[:2]))]
    for first, second, correlation in pairs[:MOST_PAIRS]:
        yield Diagnostic(
            "parameters",
            "doubtful",
            f"{first.name} and {second.name} are hardly separable (rank correlation "
            f"{correlation:.3f}): a change in one can be made up by the other.",
            "Their samples lie along a ridge, and the interval of each is wide.",
            "Fix one of them, or add observations that tell them apart.",
            (first.name, second.name),
        )


def is_as_prior(each: Marginal) -> bool:
    """In ranks within the prior, which suit any scale and tail: as spread out, and no different."""
    if not (each.prior.size and np.ptp(each.prior) and each.effective_size > 0):
        return False
    ranks = shares_below(each.prior, each.values)
    spread = math.sqrt(np.cov(ranks, aweights=each.weights, ddof=0))
    order = np.argsort(each.values)
    below = np.append(0, np.cumsum(each.weights[order]))
    own = below[np.searchsorted(each.values[order], each.prior, "right")]
    distance = np.abs(own - np.searchsorted(each.prior, each.prior, "right") / each.prior.size)
    return bool(
        spread > _AS_WIDE * shares_below(each.prior, each.prior).std()
        and distance.max() < _ALIKE + 1 / math.sqrt(each.effective_size)
    )


def _uninformed(posterior: PosteriorSummary, names: list[str]) -> Diagnostic:
    it = "it" if len(names) == 1 else "each"
    answer = f"The data do not inform {joined(names)}: the posterior is no narrower than the prior."
    advice = f"Check that the model uses {it}; then fix it, or add observations that depend on it."
    if posterior.is_region:
        answer = f"No part of the range of {joined(names)} is ruled out."
    if posterior.is_approximate:
        advice += " A smaller tolerance may also narrow it."
    evidence = "The samples are spread as draws from the prior are."
    return Diagnostic("parameters", "doubtful", answer, evidence, advice, tuple(names))


def _piles(posterior: PosteriorSummary, each: Marginal) -> Iterator[Diagnostic]:
    parameter = each.parameter
    if parameter.discrete or each.labels:
        return
    support = parameter.prior.distribution.support() if parameter.prior else (-np.inf, np.inf)
    for side, bound in (("min", parameter.min), ("max", parameter.max)):
        if bound is None or not support[0] < bound < support[1]:  # the prior itself ends there
            continue
        gaps = np.abs(each.scaled(each.values) - each.scaled([bound]))
        nearest, middle, farthest = quantiles(gaps, each.weights, [0.05, 0.5, 0.95])
        share = float(each.weights[gaps <= 0.1 * farthest].sum())
        if share >= _PILED and nearest <= _TOUCHING * middle:
            yield Diagnostic(
                "parameters",
                "doubtful",
                f"{each.name} is piled against its bound ({side} = {bound:g}), which cuts off the "
                f"{posterior.noun}.",
                f"The tenth of its spread that is nearest the bound holds {percent(share)} of the "
                "samples.",
                "Widen the bound if that makes sense, or else read the interval as one-sided.",
                (each.name,),
            )
