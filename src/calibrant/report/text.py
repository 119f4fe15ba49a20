"""A study's summary as plain text."""

from collections.abc import Sequence

from calibrant.problem.fit import Fit
from calibrant.problem.parameter import Value
from calibrant.report.account import Account

_RANGES = {"calibrate": "calibration", "validate": "validation"}


def show(value: Value) -> str:
    """A value to six digits."""
    return f"{value:.6g}" if isinstance(value, float) else str(value)


def counted(count: int, noun: str) -> str:
    """A count with its noun: "1 run", "2,000 runs"."""
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def aligned(rows: Sequence[Sequence[str]]) -> list[str]:
    """Rows as indented lines, in columns."""
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return [("  " + "  ".join(map(str.ljust, row, widths))).rstrip() for row in rows]


def printable(text: str) -> str:
    """Text without the control characters that would command a terminal."""
    return "".join(c if c.isprintable() or c in "\n\t" else "\ufffd" for c in text)


def metric_lines(fits: Sequence[Fit]) -> list[str]:
    """Each fit's metric and count of pairs."""
    return aligned(
        [
            (
                fit.term.label,
                f"{fit.term.metric_name} {show(fit.score)}",
                f"{counted(fit.simulated.size, 'pair')} in {_RANGES[fit.range]}"
                if fit.pairing
                else "",
            )
            for fit in fits
            if not fit.trouble
        ]
    )


def summary_text(account: Account, warnings: Sequence[str]) -> str:
    """The best values, the metrics, how it ended, and the warnings."""
    lines = []
    if account.best:
        lines += [f"Best loss {show(account.loss)}, in run {account.best_run}:"]
        lines += aligned([(name, show(value)) for name, value in account.best.items()])
        lines += ["Fit:", *metric_lines(account.fits)]
    lines.append(
        f"{counted(account.runs, 'run')}, {account.failed:,} failed, by {account.method} with seed "
        f"{account.seed}."
    )
    lines.append(
        f"{'Not ended' if account.stopped == 'unfinished' else 'Stopped'}: {account.reason}."
    )
    lines += [f"Warning: {warning}" for warning in warnings]
    return printable("\n".join(lines))
