"""Conditions, rules, events and steady states, against closed forms."""

from math import exp

import pytest

PARAMETERS = "parameterId|parameterScale|lowerBound|upperBound|nominalValue|estimate\n"
OBSERVABLES = "observableId|observableFormula|noiseFormula\n"


def close(*values):
    return pytest.approx(values, rel=1e-5, abs=1e-9)


def test_a_condition_overrides_an_initial_assignment_and_an_empty_cell_does_not(simulated):
    run = simulated(
        {"parameters": {"a0": 3, "twice": 0}, "initial": {"A": "twice", "twice": "2 * a0"}},
        conditions="conditionId|A|a0|twice\nown|7|1|\nchained||5|\nplain|NaN||\ncut||5|k\ncopy|a0||",
        at=["|own|0", "|chained|0", "|plain|0", "|cut|0", "|copy|0"],
    )
    assert run() == close(7, 10, 6, 0.5, 3)


def test_the_parameter_table_overrides_an_initial_assignment(simulated):
    assert simulated({"initial": {"k": "3"}}, at=["|c|2"])() == close(2 * exp(-1))


@pytest.mark.parametrize(
    ("is_amount", "given_amount", "expected"),
    [(False, False, (2, 5)), (False, True, (0.5, 5)), (True, False, (8, 5)), (True, True, (2, 5))],
)
def test_a_species_keeps_its_units_in_a_compartment_that_is_resized(
    simulated, is_amount, given_amount, expected
):
    def edit(model):
        model.getSpecies("A").setHasOnlySubstanceUnits(is_amount)
        if given_amount:
            model.getSpecies("A").setInitialAmount(2)

    conditions = "conditionId|V|A\nc|4|\nd|4|5"
    run = simulated({"edit": edit, "size": 3}, conditions=conditions, at=["|c|0", "|d|0"])
    assert run() == close(*expected)


def test_formulas_see_assignment_rules_rate_rules_reactions_and_time(simulated):
    run = simulated(
        {"parameters": {"half": 0, "q": 1}, "rules": {"half": "A / 2"}, "rates": {"q": "k"}},
        observables=OBSERVABLES + "y|half + 10 * q + 100 * to_A + 1000 * time|1",
        at=["|c|0", "|c|2"],
    )
    assert run() == close(1 + 10 - 100, exp(-1) + 20 - 100 * exp(-1) + 2000)


@pytest.mark.parametrize("last", [[], ["|c|4"]])
@pytest.mark.parametrize("dose", [2, 0.3, 0])
def test_a_measurement_at_the_time_of_an_event_follows_it(simulated, dose, last):
    run = simulated({"events": [(f"time >= {dose}", {"A": "A + 5"})]}, at=[f"|c|{dose}", *last])
    after = 2 * exp(-dose / 2) + 5
    for _ in range(2):
        assert run() == close(after, *[after * exp(-(4 - dose) / 2)] * len(last))


def test_a_short_pulse_is_not_stepped_over(simulated):
    pulse = "piecewise(100, time > 500 && time < 500.01, 0)"
    assert simulated({"reactions": {"A": pulse}}, at=["|c|1000"])() == close(3)


def test_nothing_leaks_between_conditions_or_runs(simulated):
    """An event changes a parameter, and another is still pending when the time course ends."""
    events = [("time > 1", {"s": "s + 1"}), ("time > 1.5", {"A": "100"}, "1")]
    run = simulated(
        {"events": events}, conditions="conditionId|A\nc|2\nd|4", at=["|c|2", "|d|0.5", "|d|2"]
    )
    first, inflow = run(), 2 * (1 - exp(-0.5))
    assert first == close(2 * exp(-1) + inflow, 4 * exp(-0.25), 4 * exp(-1) + inflow)
    run(k=90.0)
    assert run.outcome(k=-1e4).error
    assert run() == first


def test_an_event_of_one_condition_does_not_fire_in_a_longer_one(simulated):
    run = simulated(
        {"parameters": {"on": 0}, "events": [("time > 1 && on > 0", {"A": "100"}, "2")]},
        conditions="conditionId|on\nc|1\nd|0",
        at=["|c|2", "|d|4"],
    )
    assert run() == run() == close(2 * exp(-1), 2 * exp(-2))


def test_tiny_concentrations_are_as_accurate_as_any(simulated):
    run = simulated(
        {"species": {"A": 1e-13, "B": 0}, "reactions": {"A": "-k * A", "B": "k * A - B"}},
        observables=OBSERVABLES + "y|B * 1e13|1",
        at=["|c|1", "|c|10"],
    )
    assert run() == close(exp(-0.5) - exp(-1), exp(-5) - exp(-10))


def test_times_may_be_unsorted_repeated_or_infinite(simulated):
    run = simulated({"parameters": {"s": 3}}, at=["|c|inf", "|c|2", "|c|0", "|c|2", "|c|inf"])
    assert list(run.problem.targets) == ["y:steady-state", "y"]
    assert run() == close(6, 6, 2, 6 - 4 * exp(-1), 6 - 4 * exp(-1))


@pytest.mark.parametrize(
    ("model", "expected"),
    [
        ({"reactions": {"A": "1e-9 * (5 - A)"}}, 5),  # slow
        ({"reactions": {"A": "-k * A * A"}}, 0),  # not exponential
        ({"reactions": {"A": "A * (A - 1.9) * (7 - A)"}}, 7),  # the nearest root is unstable
        ({"parameters": {"s": 1}, "events": [("time > 5000", {"s": "4"})]}, 8),  # at rest till then
        ({"species": {"B": 0}, "reactions": {"A": "B - 3e4 * A", "B": "3e4 * A - B"}}, 2 / 30001),
        ({"reactions": {}}, 2),
    ],
)
def test_a_steady_state_is_the_one_that_is_reached(simulated, model, expected):
    assert simulated(model, at=["|c|inf"])() == pytest.approx([expected], rel=1e-5, abs=1e-8)


@pytest.mark.parametrize("at", ["|c|inf", "c|c|1"])
@pytest.mark.parametrize(
    "reactions", [{"A": "1e-9"}, {"A": "k * A"}, {"A": "B", "B": "-A"}], ids=str
)
def test_a_steady_state_that_is_not_reached_fails_the_run(simulated, reactions, at, capfd):
    outcome = simulated({"species": {"B": 0}, "reactions": reactions}, at=[at]).outcome()
    assert "in condition c, no steady state was reached" in str(outcome.error)
    assert capfd.readouterr() == ("", "")


def test_a_failed_integration_fails_only_its_run(simulated, capfd):
    run = simulated({"reactions": {"A": "k * A * A"}}, at=["|c|0.5"])
    assert "in condition c, the integration failed" in str(run.outcome(k=5.0).error)
    assert run() == close(4)
    assert capfd.readouterr() == ("", "")


def test_preequilibration_carries_states_and_not_parameters(simulated):
    run = simulated(
        {"parameters": {"dose": 1}, "initial": {"s": "2 * dose"}, "size": 2},
        conditions="conditionId|dose|A|V\nrest|3||\nother|5||\nc|0||7\nreset|0|1|\nplain|||",
        at=["rest|c|0", "rest|c|2", "other|c|0", "rest|reset|2", "|c|0", "rest|plain|inf"],
    )
    assert run() == close(12, 12 * exp(-1), 20, exp(-1), 2, 4)
    assert not run.notes


def test_preequilibration_leaves_a_constant_that_follows_from_an_initial_state(simulated):
    run = simulated(
        {"parameters": {"s": 3, "first": 0}, "initial": {"first": "10 * A"}},
        observables=OBSERVABLES + "y|A + first|1",
        at=["c|c|0", "c|c|1"],
    )
    assert run() == close(26, 26)


def test_an_event_sees_the_preequilibrated_state(simulated):
    run = simulated(
        {"parameters": {"s": 3, "dose": 0}, "events": [("dose > 0", {"A": "A + dose"})]},
        conditions="conditionId|dose\nrest|0\nc|10",
        at=["rest|c|0", "rest|c|2"],
    )
    assert run() == close(16, 6 + 10 * exp(-1))


def test_an_event_is_not_triggered_by_a_state_that_preequilibration_replaces(simulated):
    run = simulated(
        {"parameters": {"s": 3, "on": 0}, "events": [("on > 0 && A < 3", {"s": "0"})]},
        conditions="conditionId|on\nrest|0\nc|1",
        at=["rest|c|2"],
    )
    assert run() == close(6)


def test_what_the_format_leaves_open_about_preequilibration_is_said(simulated):
    run = simulated(
        {"parameters": {"a0": 1}, "initial": {"A": "a0"}, "events": [("time > 1", {"s": "1"})]},
        conditions="conditionId|a0\nrest|0\nc|5",
        at=["rest|c|0"],
    )
    assert run() == close(2)
    assert "The model depends on time, and is pre-equilibrated" in run.notes
    assert "A will start from the steady state" in run.notes


def test_parameters_may_have_names_that_mean_something_else(simulated):
    names = ["lambda", "self", "pi", "E", "gamma"]
    run = simulated(
        observables=OBSERVABLES + f"y|{' * '.join(names)}|lambda",
        parameters=PARAMETERS + "\n".join(f"{name}|lin|1|9|2|1" for name in names),
    )
    assert run() == close(32, 32)
    assert run.score().loss > 0
