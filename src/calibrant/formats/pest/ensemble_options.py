"""The `ies_` options of pestpp-ies, as those of `ensemble-smoother`."""

import dataclasses
import math
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from calibrant.diagnostic import Diagnostic, warn
from calibrant.errors import StudyError, listing
from calibrant.formats.pest import prior
from calibrant.formats.pest.control import ControlFile
from calibrant.formats.pest.matrices import Covariance, find_file, read_covariance, read_matrix
from calibrant.formats.pest.observations import Observation
from calibrant.methods.infer._smoother.ensemble import Provided, member_names
from calibrant.methods.infer._smoother.iterations import MIN_MEMBERS
from calibrant.problem.ensemble import BASE
from calibrant.problem.forecasts import row_names
from calibrant.problem.problem import Problem
from calibrant.series import Array

_MEMBERS = 50  # PEST++'s default
_PARAMETERS = ("ies_parameter_ensemble", "ies_par_en")
_OBSERVATIONS = ("ies_observation_ensemble", "ies_obs_en")
_OBSCOV = ("obscov", "obscov_filename", "observation_covariance")
_BASE = ("ies_include_base", "ies_add_base")
_TRUE, _FALSE = ("true", "t", "1"), ("false", "f", "0")

OPTIONS = frozenset(
    {*_PARAMETERS, *_OBSERVATIONS, *_OBSCOV, *_BASE, *prior.PARCOV, prior.SIGMA_RANGE}
    | {"ies_num_reals", "ies_no_noise", "ies_drop_conflicts", "ies_bad_phi", "ies_bad_phi_sigma"}
    | {"ies_autoadaloc", "ies_localizer"}
)
"""Those that are read."""


@dataclass(frozen=True, eq=False)
class ObservationNoise:
    """The members' noise on the weighted observations: `given`, or drawn from `covariance`."""

    control: ControlFile
    names: list[str]
    covariance: Covariance
    given: tuple[list[str], Array] | None = None

    def deviations(self, seed: int) -> dict[str, Array]:
        """By observation, in its own units, with a value for each member. The base's is 0."""
        rng = np.random.default_rng(seed)
        found: dict[str, Array] = {}
        drawn = [(n, prior.normal(part).draw(len(self.names), rng)) for n, part in self.covariance]
        is_noisy = np.array([name != BASE for name in self.names])
        for names, values in [self.given] if self.given else drawn:
            found.update(zip(names, values.T * is_noisy, strict=True))
        return found

    def __call__(self, problem: Problem, seed: int) -> Array:
        """The same times the weights, in the order of the problem's residuals."""
        deviations, observations = self.deviations(seed), self.control.observations
        names = [name.lower() for term in problem.terms if term.weight for name in row_names(term)]
        return np.column_stack([deviations[name] * observations[name].weight for name in names])


@dataclass(frozen=True, eq=False)
class SmootherSetup:
    """The table `[method]`, what a study file cannot say, and the `files` that were read."""

    method: dict[str, Any]
    provided: Provided
    noise: ObservationNoise | None
    files: list[Path]


def asks_for_smoother(control: ControlFile) -> bool:
    """Whether there is an `ies_` option, and NOPTMAX asks for more than one run."""
    noptmax = control.settings.noptmax
    has_options = any(key.startswith("ies_") for key in control.settings.rows)
    return has_options and (noptmax is None or noptmax > 0 or noptmax == -1)


def read_smoother(control: ControlFile, home: Path) -> SmootherSetup:
    """Read the options, and the files that they name."""
    files: list[Path] = []
    has_base, count = _flag(control, _BASE, default=True), _count(control)
    names, points = member_names(count or _MEMBERS, has_base), None
    if given := prior.option(control, _PARAMETERS):
        with prior.blaming(*given):
            files.append(find_file(home, given[1].text(given[0])))
            names, points = _parameter_ensemble(control, files[-1], count, has_base)
    noise = _noise(control, home, names, files)
    noptmax, localiser = control.settings.noptmax, prior.option(control, ["ies_localizer"])
    if localiser:
        message = (
            f"{localiser[1].place}: the matrix of ies_localizer is not read, so any observation "
            "may move any parameter."
        )
        advice = "Unless ies_autoadaloc is false, chance correlations are tapered in its place."
        warn(Diagnostic("parameters", "doubtful", message, advice=advice))
    method = {
        "name": "ensemble-smoother",
        "members": len(names),
        **({} if noptmax is None else {"iterations": max(noptmax, 0)}),
        "noise": noise is not None,
        "localisation": _flag(
            control,
            ["ies_autoadaloc"],
            default=noise is not None or bool(localiser),
        ),
        **({"drop_conflicts": True} if _flag(control, ["ies_drop_conflicts"]) else {}),
    }
    max_phi, max_sds = (_limit(control, key) for key in ("ies_bad_phi", "ies_bad_phi_sigma"))
    provided = Provided(names, points, noise, max_phi, max_sds, has_penalties=False)
    return SmootherSetup(method, provided, noise, files)


def _flag(control: ControlFile, spellings: Iterable[str], *, default: bool = False) -> bool:
    if not (given := prior.option(control, list(spellings))):
        return default
    key, row = given
    return row.choice(key, (*_TRUE, *_FALSE)) in _TRUE


def _count(control: ControlFile) -> int | None:
    if not (given := prior.option(control, ["ies_num_reals"])):
        return None
    key, row = given
    if (count := row.whole(key)) < MIN_MEMBERS:
        raise row.error(f"{key} is {count}. An ensemble needs at least {MIN_MEMBERS} members.")
    return count


def _limit(control: ControlFile, key: str) -> float:
    """A negative `ies_bad_phi_sigma` is a quantile, for which the built-in rule stands in."""
    given = prior.option(control, [key])
    number = given[1].number(key) if given else 0
    return number if number > 0 else math.inf


def _parameter_ensemble(
    control: ControlFile, path: Path, count: int | None, has_base: bool
) -> tuple[list[str], Array]:
    """As in PEST++, `ies_num_reals` cuts it short, and the base member takes the last place."""
    free = prior.free_parameters(control)
    names, columns = _columns(path, free, "parameters")
    names = names[:count]
    if len(names) < MIN_MEMBERS:
        raise StudyError(
            f"{path.name} has {len(names)} members. At least {MIN_MEMBERS} are needed."
        )
    points = np.column_stack([columns[name][: len(names)] for name in free])
    if has_base and BASE not in names:
        names[-1], points[-1] = BASE, [each.start for each in free.values()]
    lower, upper = ([each.keys[end] for each in free.values()] for end in ("min", "max"))
    if outside := int((~np.isclose(points, np.clip(points, lower, upper), 1e-5, 0)).sum()):
        warn(Diagnostic.note(f"{path.name}: {outside:,} values are moved onto their bounds."))
    fixed = [
        name
        for name, each in control.parameters.items()
        if each.transform == "fixed"
        and not np.allclose(columns.get(name, each.start), each.start, 1e-5, 0)
    ]
    if fixed:
        message = (
            f"{path.name} gives other values to fixed parameters ({listing(fixed)}). Every member "
            "gets PARVAL1 instead, so the spread leaves theirs out."
        )
        warn(Diagnostic("parameters", "doubtful", message, advice="Make them adjustable."))
    return names, points


def _columns(path: Path, wanted: dict[str, Any], kind: str) -> tuple[list[str], dict[str, Array]]:
    """An ensemble's members, and its columns by name. The members may be rows or columns."""
    matrix = read_matrix(path)
    members, names, values = matrix.rows, matrix.columns, matrix.dense.T
    if wanted.keys() <= set(members) and not wanted.keys() <= set(names):
        members, names, values = names, members, values.T
    columns = dict(zip(names, values, strict=True))
    prior.require_names(wanted, columns, path, kind)
    for name in (name for name in wanted if not np.isfinite(columns[name]).all()):
        member = members[int(np.isfinite(columns[name]).argmin())]
        raise StudyError(f'{path.name} has no number for "{name}" in member {member}. Add it.')
    return list(members), columns


def _noise(
    control: ControlFile, home: Path, members: list[str], files: list[Path]
) -> ObservationNoise | None:
    """As in PEST++, weights alone leave the noise off: they are often not 1 / sd."""
    weighted = {name: each for name, each in control.observations.items() if each.weight}
    ensemble, covariance = prior.option(control, _OBSERVATIONS), prior.option(control, _OBSCOV)
    has_sds = any(each.row.cells.get(prior.STANDARD_DEVIATION) for each in weighted.values())
    is_described = bool(ensemble or covariance or has_sds) or _flag(control, ["ies_use_mda"])
    if _flag(control, ["ies_no_noise"], default=not is_described):
        return None
    noise = ObservationNoise(control, members, [])
    if ensemble:
        with prior.blaming(*ensemble):
            files.append(find_file(home, ensemble[1].text(ensemble[0])))
            return dataclasses.replace(noise, given=_given_noise(files[-1], weighted, members))
    if covariance:
        with prior.blaming(*covariance):
            path = find_file(home, covariance[1].text(covariance[0]))
            blocks, read = read_covariance(path)
            found = {name for names, _ in blocks for name in names}
            prior.require_names(weighted, found, path, "observations")
            blocks = prior.restricted(blocks, weighted)
            prior.check_definite(blocks, path)
        files += read
        return dataclasses.replace(noise, covariance=blocks)
    sds = [_sd(each) for each in weighted.values()]
    return dataclasses.replace(noise, covariance=[(list(weighted), np.square(sds))])


def _sd(observation: Observation) -> float:
    if observation.row.cells.get(prior.STANDARD_DEVIATION):
        return prior.positive(prior.STANDARD_DEVIATION, observation.row)
    return 1 / observation.weight


def _given_noise(
    path: Path, weighted: dict[str, Observation], members: list[str]
) -> tuple[list[str], Array]:
    """Members are matched by name if all are there, and else by their order."""
    names, columns = _columns(path, weighted, "observations")
    if len(names) < len(members):
        raise StudyError(f"{path.name} has {len(names)} members, for {len(members)}. Add the rest.")
    rows = list(range(len(members)))
    if set(members) - {BASE} <= set(names):
        rows = [names.index(name) if name in names else 0 for name in members]
    deviations = [columns[name][rows] - each.value for name, each in weighted.items()]
    return list(weighted), np.column_stack(deviations)
