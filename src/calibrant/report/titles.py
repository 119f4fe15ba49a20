"""What tables and axes call a parameter or a target: its `label` and `unit`, where it has them."""

from calibrant.problem.loss import Term
from calibrant.problem.parameter import Parameter


def _titled(name: str, label: str | None, unit: str | None) -> str:
    return f"{label or name} ({unit})" if unit else label or name


def parameter_axis(name: str, parameter: Parameter) -> str:
    """Such as "Conductivity (m/d)". A cell of an array keeps its name, which tells it apart."""
    return _titled(name, None if "[" in name else parameter.label, parameter.unit)


def parameter_row(name: str, parameter: Parameter | None) -> str:
    """Such as "k: Conductivity (m/d)", as messages and files know it by its name."""
    if parameter is None:
        return name
    return _titled(name, parameter.label and f"{name}: {parameter.label}", parameter.unit)


def target_axis(term: Term) -> str:
    """The quantity that is compared, such as "log(Discharge (m3/s) + 0.01)"."""
    target, comparison = term.target, term.target.comparison
    title = _titled(term.name, target.label, target.unit)
    offset = f" {'+' if comparison.offset > 0 else '-'} {abs(comparison.offset):g}"
    if comparison.transform is None:
        return title
    return f"{comparison.transform}({title}{offset if comparison.offset else ''})"


def target_row(term: Term) -> str:
    """Such as "flow: Discharge (m3/s)"."""
    label = term.target.label and f"{term.label}: {term.target.label}"
    return _titled(term.label, label, term.target.unit)
