"""The verdict: six questions, each answered in plain sentences.

A module answers one. It is given that question's warnings, which it must pass on, and adds what
they leave unsaid.
"""

from collections.abc import Callable, Iterable
from typing import TYPE_CHECKING

from calibrant.diagnostic import Diagnostic, Topic
from calibrant.diagnostics import convergence, failures, fit, identifiability, residuals
from calibrant.diagnostics.run_history import RunHistory
from calibrant.diagnostics.summary import StudySummary
from calibrant.diagnostics.warnings import method_diagnostics, run_diagnostics

if TYPE_CHECKING:
    import pandas as pd

_Judge = Callable[[StudySummary, RunHistory, list[Diagnostic]], Iterable[Diagnostic]]

_QUESTIONS: dict[Topic, tuple[str, _Judge]] = {
    "convergence": ("Did the search converge?", convergence.judge),
    "fit": ("How good is the fit?", fit.judge_calibration),
    "validation": ("Does it hold in validation?", fit.judge_validation),
    "parameters": ("Are the parameters determined?", identifiability.judge),
    "residuals": ("Are the residuals patterned?", residuals.judge),
    "failures": ("Where do runs fail?", failures.judge),
}
_ORDER = ("doubtful", "not judged", "sound")


def verdict_on(summary: StudySummary, runs: "pd.DataFrame") -> list[dict[str, str]]:
    """A record for each sentence, question by question, with the doubts first."""
    trail, warned, records = RunHistory(summary, runs), run_diagnostics(summary), []
    raised = [*summary.input_diagnostics, *method_diagnostics(summary)]
    for topic, (question, judge) in _QUESTIONS.items():
        if topic == "convergence":
            question = convergence.question(summary) or question
        own = [remark for remark in warned if remark.topic == topic]
        if summary.best or topic == "failures":
            remarks = list(judge(summary, trail, own))
        elif topic == "convergence":
            stop = convergence.why_it_stopped(summary)
            remarks = [Diagnostic(topic, "doubtful", "No run has succeeded.", stop), *own]
        else:
            remarks = [Diagnostic(topic, "not judged", "There is no successful run to judge by.")]
        said = {each.message for each in remarks}
        remarks += [each for each in raised if each.topic == topic and each.message not in said]
        records += [
            {"topic": topic, "question": question, "status": each.status}
            | {"answer": each.message, "evidence": each.evidence, "advice": each.advice}
            for each in sorted(remarks, key=lambda remark: _ORDER.index(remark.status))
        ]
    return records
