"""Parameters that differ by experiment: in the experiment `dry`, `k[dry]` is the model's `k`."""

from collections.abc import Collection, Mapping

from calibrant.errors import StudyError, suggestion
from calibrant.problem.parameter import Parameter


def own_names(names: Collection[str], experiments: Collection[str]) -> dict[str, dict[str, str]]:
    """For each such name that the model takes: the parameter that it is, by experiment."""
    found: dict[str, dict[str, str]] = {}
    for name in names:
        stem, _, label = name[:-1].partition("[")
        if name.endswith("]") and stem and label and label in experiments:
            found.setdefault(stem, {})[label] = name
    return found


def as_model_takes(
    parameters: Mapping[str, Parameter], experiments: Collection[str]
) -> dict[str, Parameter]:
    """The parameters, with one under each such name: a free one, if any experiment's is."""
    found = dict(parameters)
    for stem, own in own_names(parameters, experiments).items():
        for label in () if stem in parameters else experiments:
            if label not in own:
                others = parameters.keys() - own.values()
                raise StudyError(
                    f'"{stem}" has no value in the experiment {label}. Add "{stem}[{label}]", or '
                    f'"{stem}" for all that have none of their own.'
                    f"{suggestion(f'{stem}[{label}]', others)}",
                    at=("parameters",),
                )
        each = [parameters[name] for name in (stem, *own.values()) if name in parameters]
        if found.get(stem) is None or found[stem].value is not None:
            found[stem] = next((one for one in each if one.value is None), each[0])
    return found
