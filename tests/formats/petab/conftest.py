"""Small synthetic PEtab problems, whose solutions have closed forms."""

import libsbml
import pytest

from calibrant.formats.study_file import read_study
from calibrant.models.model import Task

INDEX = """format_version: 1
parameter_file: parameters.tsv
problems:
- sbml_files: [model.xml]
  condition_files: [conditions.tsv]
  observable_files: [observables.tsv]
  measurement_files: [measurements.tsv]
"""
TABLES = {
    "conditions": "conditionId\nc",
    "observables": "observableId|observableFormula|noiseFormula\ny|A|1",
    "measurements": "observableId|simulationConditionId|time|measurement\ny|c|1|1\ny|c|2|0.5",
    "parameters": "parameterId|parameterScale|lowerBound|upperBound|nominalValue|estimate\n"
    "k|log10|0.001|100|0.5|1",
}


def sbml(
    parameters=(),
    species=(),
    reactions=None,
    initial=(),
    rules=(),
    rates=(),
    events=(),
    size=1.0,
    edit=lambda model: None,
):
    """By default A' = s - k A from A = 2, in the compartment V. An event is (trigger, changes)."""
    document = libsbml.SBMLDocument(3, 1)
    model = document.createModel()
    rules, rates = dict(rules), dict(rates)
    changing = {*rules, *rates, *(name for event in events for name in event[1])}

    def declare(element, name):
        element.setId(name)
        element.setConstant(name not in changing)
        return element

    def formula(element, text):
        element.setMath(libsbml.parseL3Formula(text))
        return element

    declare(model.createCompartment(), "V").setSize(size)
    for name, value in ({"k": 1.0, "s": 0.0} | dict(parameters)).items():
        declare(model.createParameter(), name).setValue(value)
    for name, value in ({"A": 2.0} | dict(species)).items():
        each = declare(model.createSpecies(), name)
        each.setCompartment("V")
        each.setInitialConcentration(value)
        for setter in (each.setConstant, each.setBoundaryCondition, each.setHasOnlySubstanceUnits):
            setter(False)
    for name, rate in ({"A": "V * (s - k * A)"} if reactions is None else reactions).items():
        reaction = model.createReaction()
        reaction.setId(f"to_{name}")
        reaction.setReversible(True)
        reaction.setFast(False)
        product = reaction.createProduct()
        product.setSpecies(name)
        product.setStoichiometry(1)
        product.setConstant(True)
        formula(reaction.createKineticLaw(), rate)
    for name, text in dict(initial).items():
        formula(model.createInitialAssignment(), text).setSymbol(name)
    for name, text in rules.items():
        formula(model.createAssignmentRule(), text).setVariable(name)
    for name, text in rates.items():
        formula(model.createRateRule(), text).setVariable(name)
    for trigger, changes, *delay in events:
        event = model.createEvent()
        event.setUseValuesFromTriggerTime(True)
        formula(event.createTrigger(), trigger).setInitialValue(False)
        event.getTrigger().setPersistent(True)
        for text in delay:
            formula(event.createDelay(), text)
        for name, text in changes.items():
            formula(event.createEventAssignment(), text).setVariable(name)
    edit(model)
    return libsbml.writeSBMLToString(document)


@pytest.fixture
def write(tmp_path):
    """Write a problem. Tables have | for a tab; `at` is short for measurements of y."""

    def write(model=(), at=None, index=INDEX, **tables):
        if at:
            header = (
                "observableId|preequilibrationConditionId|simulationConditionId|time|measurement"
            )
            tables["measurements"] = "\n".join([header, *(f"y|{each}|1" for each in at)])
        for name, text in (TABLES | tables).items():
            text = text.replace("||", "| |").replace("|", "\t")
            (tmp_path / f"{name}.tsv").write_text(text + "\n", encoding="utf-8")
        (tmp_path / "model.xml").write_text(sbml(**dict(model)))
        (tmp_path / "problem.yaml").write_text(index)
        return tmp_path / "problem.yaml"

    return write


class Simulated:
    """A problem's runs, at its nominal values but for those given."""

    def __init__(self, file):
        self.study = read_study(file)
        self.problem = self.study.problem
        self.notes = " ".join(map(str, self.study.diagnostics))

    def outcome(self, **changes):
        self.values = self.problem.values(self.problem.start) | changes
        return self.study.model.run([Task(1, 1, self.problem.inputs(self.values))])[0]

    def score(self, **changes):
        outcome = self.outcome(**changes)
        assert outcome.error is None
        return self.problem.score(self.values, outcome.outputs)

    def __call__(self, **changes):
        """The simulated value of each measurement, target by target."""
        outcome = self.outcome(**changes)
        assert outcome.error is None
        terms = self.problem.terms
        return [y for t in terms for y in t.calibration.simulated(t.output(outcome.outputs))]


@pytest.fixture
def read():
    return Simulated


@pytest.fixture
def simulated(write):
    return lambda *arguments, **keys: Simulated(write(*arguments, **keys))
