"""The verdict: six questions, each answered in plain sentences.

A module answers one. It is given that question's warnings, which it must pass on, and adds what
they leave unsaid.
"""

from collections.abc import Callable, Iterable
from typing import TYPE_CHECKING

from calibrant.report.account import Account
from calibrant.report.diagnostics import remarks_about
from calibrant.report.remarks import Remark, Topic
from calibrant.report.verdict import convergence, failures, fit, parameters, patterns
from calibrant.report.verdict.trail import Trail

if TYPE_CHECKING:
    import pandas as pd

_Judge = Callable[[Account, Trail, list[Remark]], Iterable[Remark]]

_QUESTIONS: dict[Topic, tuple[str, _Judge]] = {
    "convergence": ("Did the search converge?", convergence.judge),
    "fit": ("How good is the fit?", fit.judge_calibration),
    "validation": ("Does it hold in validation?", fit.judge_validation),
    "parameters": ("Are the parameters determined?", parameters.judge),
    "residuals": ("Are the residuals patterned?", patterns.judge),
    "failures": ("Where do runs fail?", failures.judge),
}
_ORDER = ("doubtful", "not judged", "sound")


def verdict_on(account: Account, runs: "pd.DataFrame") -> list[dict[str, str]]:
    """A record for each sentence, question by question, with the doubts first."""
    trail, warned, records = Trail(account, runs), remarks_about(account), []
    for topic, (question, judge) in _QUESTIONS.items():
        if topic == "convergence":
            question = convergence.question(account) or question
        own = [remark for remark in warned if remark.topic == topic]
        if account.best or topic == "failures":
            remarks = list(judge(account, trail, own))
        elif topic == "convergence":
            stop = convergence.why_it_stopped(account)
            remarks = [Remark(topic, "doubtful", "No run has succeeded.", stop), *own]
        else:
            remarks = [Remark(topic, "not judged", "There is no successful run to judge by.")]
        records += [
            {"topic": topic, "question": question, "status": each.status}
            | {"answer": each.answer, "evidence": each.evidence, "advice": each.advice}
            for each in sorted(remarks, key=lambda remark: _ORDER.index(remark.status))
        ]
    return records
