"""The options that the three methods share, and how they publish."""

import contextlib
import time
from collections.abc import Callable, Iterator

from pydantic import Field, FiniteFloat

from calibrant.engine.evaluator import Evaluator, Stop
from calibrant.errors import StudyError
from calibrant.methods.infer._abc.pool import Pool
from calibrant.methods.method import Method
from calibrant.problem.findings import Findings
from calibrant.problem.metrics import METRICS
from calibrant.problem.problem import Problem

_PAUSE = 5.0  # seconds, at the least, between two accounts of a search that goes on


class Abc(Method):
    """A method that keeps the parameters of the runs that come near the observations."""

    _traits = ("abc",)
    method_kind = "sampler"
    epsilon: FiniteFloat | None = Field(
        None,
        description="The largest distance to accept; 0 means exact matches. With one target the "
        "distance is the loss. With several, each is first divided by its standard deviation "
        "over the runs from the priors. Default: as small as the budget allows.",
    )
    normalise: bool | None = Field(
        None,
        description="`true` divides every observed value's error by its own standard deviation, "
        "and `false` makes the distance the loss. Default: where scales differ, unless there is "
        "one target and an `epsilon`. A target with a `sigma` is never divided again.",
    )

    def default_runs(self, problem: Problem) -> int:
        return 10_000

    def check(self, problem: Problem) -> None:
        is_positive = problem.has_residuals and all(
            term.target.metric in METRICS.values() for term in problem.terms
        )
        if is_positive and self.epsilon is not None and self.epsilon < 0:
            raise StudyError(
                f"epsilon is {self.epsilon:g}, and no distance is below 0. It applies to the "
                "loss: for an NSE or KGE above 0.7, write epsilon = 0.3."
            )

    def pool(self, problem: Problem) -> Pool:
        """An empty one, with the distance that the options ask for."""
        return Pool(problem, self.normalise, in_loss_units=self.epsilon is not None)


def why_not_adjust(problem: Problem) -> str:
    """What stands against the regression; empty if nothing does."""
    if not problem.stochastic:
        return "it would move every sample of a deterministic model to the best fit"
    if not problem.has_residuals:
        return "it needs observed values for every target"
    return "it moves only continuous parameters" if problem.discrete.all() else ""


def check_adjust(problem: Problem, adjust: bool | None) -> None:
    """Raise if the regression is asked for, and cannot be made."""
    if adjust and (cause := why_not_adjust(problem)):
        raise StudyError(f"adjust is true, but {cause}. Remove it.")


@contextlib.contextmanager
def publishing(
    evaluator: Evaluator, findings: Callable[[bool], Findings]
) -> Iterator[Callable[[], None]]:
    """Publish `findings(True)` when the search ends, also where a request ends it.

    It gives a function to call often, which now and then publishes the tables of
    `findings(False)`. As that goes by the clock, `findings` must not steer the search.
    """
    due = time.monotonic() + _PAUSE

    def now_and_then() -> None:
        nonlocal due
        if (began := time.monotonic()) >= due:
            evaluator.publish(Findings(tables=findings(False).tables))
            due = time.monotonic() + max(_PAUSE, 30 * (time.monotonic() - began))

    try:
        yield now_and_then
    except Stop:
        evaluator.publish(findings(True))
        raise
    except KeyboardInterrupt:
        with contextlib.suppress(ValueError, IndexError):  # it may have come between two lines
            evaluator.publish(findings(False))
        raise
    evaluator.publish(findings(True))
