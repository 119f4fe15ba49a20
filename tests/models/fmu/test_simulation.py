"""An FMU's outputs, against closed forms."""

import numpy as np
import pytest

from calibrant.errors import OutputError, StudyError

CS, ME = "CoSimulation", "ModelExchange"
EVERY_KIND = [(2, CS), (2, ME), (3, CS), (3, ME)]
K = "k = { min = 0.1, max = 3, start = 2 }\n"
HELD = "u = 0\non = true\n"
T = np.array([0.123, 0.6, 0.9, 1.0, 2.0, 2.345])


def ball(times, e):
    """The height and the number of bounces."""
    speeds = np.sqrt(2 * 9.81) * e ** np.arange(1, 60)
    impacts = np.sqrt(2 / 9.81) + np.append(0, np.cumsum(2 * speeds / 9.81))
    count = np.searchsorted(impacts, times)
    since = times - impacts[count - 1]
    height = speeds[count - 1] * since - 9.81 * since**2 / 2
    return np.where(count, height, 1 - 9.81 * times**2 / 2), count


@pytest.mark.parametrize("kind", EVERY_KIND)
def test_events_inputs_and_typed_parameters(plant, kind):
    plant.build(*kind)
    # A ramp, a step down at an observed time, and a switch that turns off between two.
    plant.table(
        "in.csv", time=[0, 1, 1, 2.2, 4], u=[0, 1, 0.5, 0.5, 0.5], on=["true"] * 3 + ["false"] * 2
    )
    plant.describe(
        f'{K}"tank.x0" = 0\ngain = 10\ne = 0.9\nn = 3\ndoubled = true\nfault = "none"',
        T,
        'inputs = "in.csv"',
        **dict.fromkeys(["x", "y", "h", "bounces", "ticks"], T),
    )
    found = plant.trial()
    ramp = 6 * (np.minimum(T, 1) / 2 - (1 - np.exp(-2 * np.minimum(T, 1))) / 4)
    x = 1.5 + (ramp - 1.5) * np.exp(-2 * (np.clip(T, 1, 2.2) - 1))
    x *= np.exp(-2 * np.maximum(T - 2.2, 0))
    height, bounces = ball(T, 0.9)
    assert found["x"] == pytest.approx(x, abs=1e-4 if CS in kind else 1e-6)
    assert found["y"] == pytest.approx(x + 10 * np.where(T < 1, T, 0.5), abs=1e-4)
    assert found["h"] == pytest.approx(height, abs=1e-5)
    assert found["bounces"].tolist() == bounces.tolist()
    assert found["ticks"].tolist() == [0, 2, 3, 3, 6, 7]  # after the events at 0.6 and 0.9
    assert "FMU" not in plant.warnings


@pytest.mark.parametrize("interface", [CS, ME])
def test_a_pulse_shorter_than_a_step_is_not_missed(plant, interface):
    plant.build(2, interface)
    plant.table("in.csv", t=[0, 500.1, 500.11, 500.12, 1000], flow=[0, 0, 100, 0, 0])
    inputs = 'inputs = { u = { file = "in.csv", column = "flow" } }'
    plant.describe(f'{K}on = true\n"tank.x0" = 0', [501, 1000], inputs, x=[0, 0])
    assert plant.trial()["x"][0] == pytest.approx(np.exp(-2 * 0.89), rel=1e-3)


def test_each_experiment_has_its_inputs_and_dates_count_from_the_origin(plant):
    dates = ["2021-03-01 00:00:00", "2021-03-01 00:00:01", "2021-03-01 00:00:02"]
    plant.table("low.csv", date=dates, u=[1, 0, 0])
    plant.table("high.csv", date=dates[::-1], u=[0, 0, 3])
    plant.describe(
        f'{K}on = true\n"tank.x0" = 0',
        dates[1:],
        'inputs = { file = "{{experiment}}.csv", stamp = "start" }',
        "simulated = { origin = 2021-03-01 }\n[experiments.low]\n[experiments.high]",
        x=[0, 0],
    )
    low, high = plant.trial().values()
    assert low == pytest.approx((1 - np.exp(-2)) / 2 * np.exp([0, -2]))
    assert high == pytest.approx(3 * low)


def test_display_units_and_units_of_time_are_converted(plant):
    parameters = '"tank.x0" = { value = 80.33, unit = "degF" }\ngain = { value = 9, unit = "degF" }'
    plant.describe(f"{K}{parameters}\nu = 1\non = false", [0, 0.01], y=[0, 0], x=[0, 0])
    plant.edit('"x", key = "time" }', '"x", key = "time", unit = "min" }\nunit = "degF"')
    found = plant.trial()
    assert found["y"][0] == pytest.approx(305)  # a difference has no offset
    assert found["x"] == pytest.approx(1.8 * 300 * np.exp([0, -1.2]) - 459.67)


def test_arrays_follow_a_structural_parameter(plant):
    plant.build(3, ME)
    plant.describe(
        f"{HELD}size = 3\nweights = {{ shape = [3], min = 0, max = 9, start = [5, 6, 7] }}",
        T,
        "stop_time = 3",
        "[targets.powers]\nobserved = [0, 0, 0]",
        **{"powers[3]": T},
    )
    found = plant.trial()
    assert found["powers[3]"] == pytest.approx(7 * T**2)
    assert found["powers"] == pytest.approx([5, 18, 63])


def test_a_mean_over_each_period_is_sampled_finely(plant):
    days = np.arange(1, 2001) / 4
    plant.describe(K + HELD, days, more='aggregate = { by = "mean" }', x=days)
    plant.edit('key = "time"', 'key = "time", stamp = "end"')
    means = np.exp(-2 * days) * (np.exp(0.5) - 1) / 0.5
    assert plant.trial()["x"][:5] == pytest.approx(means[:5], rel=1e-3)


def test_a_fixed_step_is_kept(plant):
    fixed = ('StepSize="true"', 'StepSize="false"'), ('stopTime="4"', 'stopTime="4" stepSize="0.1"')
    plant.build(2, CS, *fixed)
    plant.describe(f'{K}{HELD}fault = "euler"', [0.25, 1], x=[0, 0])
    assert plant.trial()["x"] == pytest.approx([(0.8**2 + 0.8**3) / 2, 0.8**10])
    assert "between the FMU's fixed steps" in plant.warnings


def test_outputs_that_depend_on_the_communication_step_get_a_warning(plant):
    plant.build(2, CS, ('stopTime="4"', 'stopTime="4" stepSize="0.1"'))
    plant.describe(f'{K}{HELD}fault = "euler"', [1], x=[0])
    plant.trial()
    assert "Set a smaller step_size" in plant.warnings
    plant.model_keys("step_size = 1e-4")
    assert plant.trial()["x"] == pytest.approx(np.exp(-2), rel=1e-3)
    assert "step_size" not in plant.warnings


def test_a_state_far_below_its_nominal_value_gets_a_warning(plant):
    plant.build(2, ME, ('stopTime="4"', 'stopTime="4" tolerance="1e-4"'))
    plant.describe(f'{K}{HELD}"tank.x0" = 1e-5\nh = 0', [1], "step_size = 1\nstop_time = 20", x=[0])
    plant.trial()
    assert "Set a smaller tolerance" in plant.warnings
    plant.model_keys("tolerance = 1e-11")
    assert plant.trial()["x"] == pytest.approx(1e-5 * np.exp(-2), rel=1e-4)


def test_an_fmu_may_refuse_a_get_after_a_set(plant):
    plant.table("in.csv", time=[0, 4], u=[1, 1], on=[1, 1])
    plant.describe(f'{K}fault = "strict"', T, 'inputs = "in.csv"', y=T)
    assert plant.trial()["y"] == pytest.approx(0.5 + 0.5 * np.exp(-2 * T))


@pytest.mark.parametrize(
    ("kind", "line", "message"),
    [
        ((2, CS), 'fault = "error"', r"at time 1.*fmi2DoStep: the tank is empty"),
        ((3, ME), 'fault = "error"', "the tank is empty"),
        ((2, CS), 'fault = "discard"', "failed at time 1"),
        ((2, CS), "ignored = 2", "does not keep the value of ignored"),
        *(
            (kind, 'fault = "end"', "ended the simulation at time 1.0.*observation at 2.345")
            for kind in EVERY_KIND[:3]
        ),
    ],
)
def test_a_simulation_that_goes_wrong_fails_its_run(plant, kind, line, message):
    plant.build(*kind)
    plant.describe(f"{K}{HELD}{line}", T, x=T)
    with pytest.raises(OutputError, match=message):
        plant.trial()


def test_an_early_end_after_the_last_observation_is_no_failure(plant):
    plant.describe(f'{K}{HELD}fault = "end"', [0.5], more="[targets.y]\nobserved = 0", x=[0])
    assert plant.trial()["x"] == pytest.approx(np.exp(-1))
    assert "ended the simulation before stop_time" in plant.warnings


def test_a_binary_that_does_not_load_is_a_mistake_in_the_study(plant):
    from tests.models.fmu.plants import pack

    pack(plant.folder / "plant.fmu", plant.write("bad.so", "no library"), 2, CS)
    plant.describe(K + HELD, T, x=T)
    with pytest.raises(StudyError, match="binary cannot be loaded"):
        plant.trial()
