"""The section `* control data`, in its classic and its keyword form."""

from collections.abc import Iterator
from dataclasses import dataclass

from calibrant.errors import StudyError
from calibrant.formats.pest.rows import Row, row_of
from calibrant.formats.pest.sections import ControlSections, unquoted

_CLASSIC = (
    ("rstfle pestmode", 2),
    ("npar nobs npargp nprior nobsgp", 5),
    ("ntplfle ninsfle precis dpoint", 2),
    ("rlambda1 rlamfac phiratsuf phiredlam numlam", 0),
    ("relparmax facparmax facorig", 0),
    ("phiredswh", 0),
    ("noptmax phiredstp nphistp nphinored relparstp nrelpar", 1),
    ("icov icor ieig", 0),
)
_COUNTS = ("npar", "nobs", "npargp", "nprior", "nobsgp", "ntplfle", "ninsfle", "numcom")
_SEPARATORS = "additional_ins_delimiters"
_SUPPORTED = ("pestmode", "noptmax", _SEPARATORS, *_COUNTS)
_UNSUPPORTED_MODES = {
    "regularisation": "regularisation",
    "regularization": "regularisation",
    "regul": "regularisation",
    "prediction": "prediction",
    "pareto": "Pareto",
}


@dataclass(frozen=True)
class ControlData:
    """The supported settings, and the ignored ones' names. Only a classic file has `counts`."""

    noptmax: int | None
    separators: str
    counts: dict[str, tuple[int, str]]  # each with its place
    precision: str
    ignored: list[str]


def read_settings(sections: ControlSections) -> ControlData:
    """The settings of a file in estimation mode; any other mode is refused."""
    is_classic = "control data keyword" not in sections.by_name
    rows: dict[str, Row] = {}
    for row in _classic(sections) if is_classic else _keywords(sections):
        if "pestmode" in row.cells:
            _check_mode(row)
        rows |= dict.fromkeys(row.cells, row)
    values = {key: row.cells[key] for key, row in rows.items()} | sections.options
    precision = (
        "double" if values.get("precis", "").lower() == "double" else "single",
        "nopoint" if values.get("dpoint", "").lower() == "nopoint" else "point",
    )
    return ControlData(
        noptmax=rows["noptmax"].whole("noptmax") if "noptmax" in rows else None,
        separators=values.get(_SEPARATORS, ""),
        counts={k: (rows[k].whole(k), rows[k].place) for k in _COUNTS if is_classic and k in rows},
        precision=" ".join(precision),
        ignored=[key.upper() for key in rows if key not in _SUPPORTED]
        + [f"++{key}" for key in sections.options if key not in _SUPPORTED],
    )


def _classic(sections: ControlSections) -> Iterator[Row]:
    if "control data" not in sections.by_name:
        raise StudyError('there is no section "* control data". Add it under "pcf".')
    section = sections.by_name["control data"]
    for line, (fields, needed) in zip(section.lines, _CLASSIC, strict=False):
        yield row_of(line, fields, needed)
    if len(section.lines) < len(_CLASSIC) - 1:  # the last has only flags for PEST's own output
        raise StudyError(
            f'"* control data" has {len(section.lines)} lines, where '
            f"{len(_CLASSIC)} are needed. Add those that are missing.",
            line=section.number,
        )


def _keywords(sections: ControlSections) -> Iterator[Row]:
    for line in sections.lines("control data keyword"):
        key, *value = line.text.split(maxsplit=1)
        yield Row(f"line {line.number}", {key.lower(): unquoted("".join(value))})


def _check_mode(row: Row) -> None:
    mode = row.choice("pestmode", ["estimation", *_UNSUPPORTED_MODES])
    if mode in _UNSUPPORTED_MODES:
        raise row.error(
            f"PESTMODE is {mode}, and Calibrant has no {_UNSUPPORTED_MODES[mode]} mode. "
            "Set it to estimation for a fit with the weights as they stand, a different problem."
        )
