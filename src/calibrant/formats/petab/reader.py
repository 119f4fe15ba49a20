"""A PEtab problem as a study whose loss is the deviance."""

from pathlib import Path

from calibrant.errors import StudyError, located
from calibrant.formats.petab.conditions import ConditionTable
from calibrant.formats.petab.index import read_index
from calibrant.formats.petab.lint import lint
from calibrant.formats.petab.measurements import grouped, read_measurement, target_of
from calibrant.formats.petab.observables import ObservableRow
from calibrant.formats.petab.parameters import fixed_values, parameters_of
from calibrant.formats.petab.planning import plan_for
from calibrant.formats.petab.rows import by_id, read_rows, text_of
from calibrant.formats.stages import as_stages
from calibrant.models.sbml.document import SbmlDocument
from calibrant.models.sbml.model import SbmlModel
from calibrant.problem.problem import Problem
from calibrant.study.study import Study

_OBSERVABLE_COLUMNS = ("observableId", "observableFormula", "noiseFormula")
_MEASUREMENT_COLUMNS = ("observableId", "simulationConditionId", "time", "measurement")
_PARAMETER_COLUMNS = ("parameterId", "parameterScale", "estimate")


def study_of(file: Path, text: str) -> Study:
    """Read the files that a problem's YAML file names."""
    home = file.parent.resolve()
    files = read_index(text, home)
    with located(files.sbml.name):
        document = SbmlDocument(text_of(files.sbml))
    condition_rows = by_id(read_rows(files.conditions, ["conditionId"]), "conditionId")
    observable_rows = by_id(read_rows(files.observables, _OBSERVABLE_COLUMNS), "observableId")
    parameter_rows = by_id(read_rows(files.parameters, _PARAMETER_COLUMNS), "parameterId")
    rows = read_rows(files.measurements, _MEASUREMENT_COLUMNS)

    observables = {name: ObservableRow(row) for name, row in observable_rows.items()}
    for name in observables.keys() & (document.symbols.keys() | parameter_rows.keys()):
        raise observable_rows[name].error(f'"{name}" is also a symbol of the model. Rename it.')
    in_formulas = {name for each in observables.values() for name in each.names}
    conditions = ConditionTable(condition_rows, document, parameter_rows, in_formulas)
    fixed = fixed_values(parameter_rows)
    groups = grouped([read_measurement(row, observables, conditions, fixed) for row in rows])
    targets = {name: target_of(members) for name, members in groups.items()}
    plan = plan_for(groups, conditions)

    in_noise = (each.likelihood.names for each in targets.values() if each.likelihood)
    parameters, penalties = parameters_of(parameter_rows, plan.parameters.union(*in_noise))
    lint(
        document,
        [*condition_rows.values()],
        [*observable_rows.values()],
        rows,
        [*parameter_rows.values()],
    )
    if not any(each.free for each in parameters.values()):
        raise StudyError("nothing is estimated. Set estimate to 1.", at=files.parameters[0].name)
    simulated = {
        each.name: sorted(conditions.overrides[each.name].items()) for each in plan.conditions
    }
    with located(files.sbml.name):
        model = SbmlModel(plan, (document.text, repr(simulated)), home)
    return Study(Problem(parameters, {}, targets, penalties=penalties), model, as_stages({}, home))
