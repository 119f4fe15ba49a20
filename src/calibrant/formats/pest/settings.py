"""A control file's settings: `* control data` in both its forms, `++` options and the like."""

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
# Sections whose values a keyword file gives in its control data.
_OPTIONAL = {
    "singular value decomposition": ("svdmode", "maxsing eigthresh"),
    "regularisation": ("phimlim phimaccept fracphim", "wfinit wfmin wfmax", "wffac wftol iregadj"),
}
_OPTIONAL["regularization"] = _OPTIONAL["regularisation"]
_REGULARISED_MODES = ("regularisation", "regularization", "regul")
_UNSUPPORTED_MODES = {"prediction": "prediction", "pareto": "Pareto"}
_OTHER_PROGRAMS = {
    "mou_": "pestpp-mou, for multi-objective optimisation",
    "sqp_": "pestpp-sqp, for management optimisation",
    "opt_": "pestpp-opt, for management optimisation",
}


@dataclass(frozen=True)
class ControlData:
    """The settings. Only a classic file has `counts`.

    `rows` has the row that gives each setting, by its name in lower case. `ignored` names those
    that are not read here: in capitals, or with `++` before them.
    """

    noptmax: int | None
    separators: str
    counts: dict[str, tuple[int, str]]  # each with its place
    precision: str
    ignored: list[str]
    regularised: bool
    rows: dict[str, Row]

    @property
    def options(self) -> dict[str, str]:
        """The text of every setting, `++` options included."""
        return {key: row.cells[key] for key, row in self.rows.items()}


def read_settings(sections: ControlSections) -> ControlData:
    """The settings of a calibration; a file for any other task is refused."""
    is_classic = "control data keyword" not in sections.by_name
    rows: dict[str, Row] = {}
    mode = "estimation"
    for row in [*(_classic(sections) if is_classic else _keywords(sections)), *_optional(sections)]:
        if "pestmode" in row.cells:
            mode = _mode(row)
        rows |= dict.fromkeys(row.cells, row)
    ignored = [key.upper() for key in rows if key not in _SUPPORTED]
    ignored += [f"++{key}" for key in sections.options if key not in _SUPPORTED]
    for key, line in sections.options.items():
        rows[key] = Row(f"line {line.number}", {key: line.text})
    _refuse_other_programs(rows)
    values = {key: row.cells[key] for key, row in rows.items()}
    precision = (
        "double" if values.get("precis", "").lower() == "double" else "single",
        "nopoint" if values.get("dpoint", "").lower() == "nopoint" else "point",
    )
    return ControlData(
        noptmax=rows["noptmax"].whole("noptmax") if "noptmax" in rows else None,
        separators=values.get(_SEPARATORS, ""),
        counts={k: (rows[k].whole(k), rows[k].place) for k in _COUNTS if is_classic and k in rows},
        precision=" ".join(precision),
        ignored=ignored,
        regularised=mode in _REGULARISED_MODES,
        rows=rows,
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


def _optional(sections: ControlSections) -> Iterator[Row]:
    for name, layout in _OPTIONAL.items():
        for line, fields in zip(sections.lines(name), layout, strict=False):
            yield row_of(line, fields)


def _refuse_other_programs(rows: dict[str, Row]) -> None:
    """Their observations are objectives and constraints, which a fit would take for data."""
    for prefix, program in _OTHER_PROGRAMS.items():
        for key in (key for key in rows if key.startswith(prefix)):
            raise rows[key].error(
                f"{key} is an option of {program}, and Calibrant only calibrates a PEST project. "
                f"To fit the observations by least squares, remove the {prefix} options."
            )


def _mode(row: Row) -> str:
    mode = row.choice("pestmode", ["estimation", *_REGULARISED_MODES, *_UNSUPPORTED_MODES])
    if mode in _UNSUPPORTED_MODES:
        raise row.error(
            f"PESTMODE is {mode}, and Calibrant has no {_UNSUPPORTED_MODES[mode]} mode. "
            "Set it to estimation for a fit with the weights as they stand, a different problem."
        )
    return mode
