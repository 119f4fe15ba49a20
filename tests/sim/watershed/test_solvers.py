"""Every solver against closed forms, SciPy's integrator, the DEVS model and Landlab."""

import numpy as np
import pytest
from scipy.integrate import solve_ivp

from benchmarks.watershed.cases import (
    STORM,
    disc_storm,
    gap,
    kinematic_wave,
    mm_per_h,
    plane,
    valley,
)
from calibrant import StudyError
from calibrant.sim.devs import simulate
from calibrant.sim.watershed import (
    Adaptive,
    FixedStep,
    Quantized,
    Rain,
    Soil,
    Terrain,
    Watershed,
    cell_space,
)

# One worker then compiles for all.
pytestmark = pytest.mark.xdist_group("watershed")

SOLVERS = [Adaptive(), FixedStep(2e-4), Quantized(0.2), Quantized(0.2, 2e-4)]
each_solver = pytest.mark.parametrize("solver", SOLVERS, ids=repr)


def imbalance(runoff):
    return abs((runoff.outflow_m3 + runoff.infiltrated_m3 + runoff.stored_m3) / runoff.rain_m3 - 1)


@pytest.mark.parametrize("slope", [0.01, 0.05, 0.1])
def test_a_plane_is_within_a_hundredth_of_the_kinematic_wave(slope):
    terrain = plane(10_000, slope)
    runoff = Watershed(terrain, 0.1).simulate(STORM, 3, solver=Adaptive(2e-4))
    exact = kinematic_wave(runoff.minutes / 60, slope, 0.1)
    assert gap(mm_per_h(runoff.m3_per_s, terrain), exact) < 0.01


@each_solver
def test_a_plane_of_few_cells_is_off_only_at_the_corner(solver):
    terrain = plane(80, 0.05)
    runoff = Watershed(terrain, 0.1).simulate(STORM, 3, solver=solver)
    error = mm_per_h(runoff.m3_per_s, terrain) - kinematic_wave(runoff.minutes / 60, 0.05, 0.1)
    assert np.sqrt(np.mean(error**2)) < 0.01 * 30


@pytest.mark.parametrize("turns", range(4))
def test_a_wide_plane_drains_over_its_whole_level_edge(turns):
    row = plane(25, 0.05)
    cell = (20, 7) if turns % 2 == 0 else (7, 20)
    wide = Terrain(np.rot90(np.tile(row.elevation_m, (6, 1)), turns), cell)
    flows = [mm_per_h(Watershed(t).simulate(STORM).m3_per_s, t) for t in (row, wide)]
    assert flows[1] == pytest.approx(flows[0], rel=1e-6)


def test_the_tilted_v_reaches_its_equilibrium():
    row, column = np.indices((50, 81))
    terrain = Terrain(0.02 * 20 * (49 - row) + 0.05 * 20 * abs(column - 40), 20)
    model = Watershed(terrain, {0: 0.015, 1: 0.15}, zones=column == 40)
    assert model.simulate(Rain([0], [10.8]), 6).m3_per_s[-1] == pytest.approx(4.86, rel=1e-4)
    storm = model.simulate(Rain([0, 90], [10.8, 0]), 3)
    assert storm.rain_m3 == pytest.approx(26_244)
    assert np.trapezoid(storm.m3_per_s, 60 * storm.minutes) == pytest.approx(storm.outflow_m3, 1e-3)
    # Manning's normal depth for 4.86 m3/s in the 20 m channel.
    normal = 1000 * (4.86 / 20 * 0.15 / 0.02**0.5) ** 0.6
    assert storm.peak_depth_mm[49, 40] == pytest.approx(normal, rel=0.01)


def integrated(terrain, c, a, b, neighbours, surface, minutes):
    """The cell's equations under 30 mm/h, written anew and given to SciPy. Flows are in mm/h."""
    ground, (width, _), outlet = terrain.elevation_m, terrain.cell_m, terrain.outlet
    steps = [(0, 1), (0, -1), (1, 0), (-1, 0), (1, 1), (1, -1), (-1, 1), (-1, -1)]
    steps = steps[: 4 if neighbours == 4 else 8]
    rows, columns = ground.shape

    def leaving(depth):
        return c * terrain.outlet_slope**a * depth[outlet] ** b / width

    def rates(_, flat):
        depth = np.maximum(flat, 0).reshape(ground.shape)
        level = np.pad(ground + surface * depth / 1000, 1, constant_values=np.inf)
        flows = []
        for down, right in steps:
            distance = width * np.hypot(down, right)
            fall = level[1:-1, 1:-1] - level[1 + down :, 1 + right :][:rows, :columns]
            flows.append(c * np.maximum(fall / distance, 0) ** a * depth**b / distance)
        if neighbours == 1:
            flows = [flow * (np.argmax(flows, axis=0) == i) for i, flow in enumerate(flows)]
        net = np.pad(30 - sum(flows), 1)
        for (down, right), flow in zip(steps, flows, strict=True):
            net[1 + down :, 1 + right :][:rows, :columns] += flow
        net[1:-1, 1:-1][outlet] -= leaving(depth)
        return net[1:-1, 1:-1].ravel()

    span, dry = (0, minutes[-1] / 60), np.zeros(ground.size)
    done = solve_ivp(rates, span, dry, "LSODA", minutes / 60, rtol=1e-5, atol=1e-5)
    depths = np.maximum(done.y.T, 0).reshape(-1, rows, columns)
    return np.array([leaving(depth) for depth in depths]) / ground.size


@pytest.mark.parametrize(
    ("c", "a", "b", "neighbours", "surface"),
    [
        (360, 0.5, 5 / 3, 4, False),
        (360, 0.5, 5 / 3, 8, False),
        (360, 0.48, 1.62, 1, False),
        (4000, 0.5, 0.8, 4, False),
        (4000, 1, 1, 4, True),
        (360, 0.5, 5 / 3, 8, True),
        (360, 0.5, 5 / 3, 1, True),
    ],
)
def test_all_solvers_solve_the_cell_equations(c, a, b, neighbours, surface):
    terrain = valley(3)
    law = {"coefficient": c, "slope_exponent": a, "depth_exponent": b}
    model = Watershed(terrain, neighbours=neighbours, water_surface=surface, **law)
    expected = integrated(terrain, c, a, b, neighbours, surface, np.arange(61.0))
    for solver in SOLVERS:
        runoff = model.simulate(STORM, 1, solver=solver)
        assert gap(mm_per_h(runoff.m3_per_s, terrain), expected) < 0.006, solver
        assert imbalance(runoff) < 1e-9


def test_under_its_own_surface_water_fills_a_pit_and_then_spills():
    terrain = Terrain([[0.0, 0.3, 0.25, 0.24, 0.6, 1.0]], 20, (0, 0), 0.02)
    model = Watershed(terrain, 0.1, water_surface=True)
    runoff = model.simulate(STORM, 2)
    expected = integrated(terrain, 360, 0.5, 5 / 3, 4, True, runoff.minutes)
    assert gap(mm_per_h(runoff.m3_per_s, terrain), expected) < 0.01
    assert model.simulate(STORM, 60).stored_m3 == pytest.approx(400 * (0.05 + 0.06), rel=0.02)
    assert Watershed(terrain, 0.1).simulate(STORM, 60).stored_m3 < 0.5


def test_a_deep_pond_lies_level_while_water_runs_through_it_and_needs_few_steps():
    ground = np.pad(np.zeros((6, 6)), 1, constant_values=2.0)
    ground[0, 3] = 1
    runoff = Watershed(Terrain(ground, 10, outlet_slope=0.01), water_surface=True).simulate(
        Rain([0], [100]), 12
    )
    assert runoff.m3_per_s[-1] == pytest.approx(6400 * 100 / 3.6e6, rel=1e-3)
    assert np.ptp(runoff.peak_depth_mm[1:-1, 1:-1]) < 0.5
    assert runoff.steps < 10_000


def test_a_corner_in_the_hydrograph_stays_sharp():
    terrain = plane(200, 0.01)  # the rain stops while the flow still rises
    runoff = Watershed(terrain, 0.1).simulate(Rain([0, 30], [30, 0]), 0.6, every_minutes=0.1)
    exact = kinematic_wave(runoff.minutes / 60, 0.01, 0.1, until=0.5)
    assert gap(mm_per_h(runoff.m3_per_s, terrain), exact) < 0.002


@each_solver
@pytest.mark.parametrize("side", [1, 3])
def test_water_is_conserved_on_rough_ground_with_holes_zones_and_soil(solver, side):
    rng = np.random.default_rng(1)
    ground = np.where(rng.random((7, 9)) < 0.15, np.nan, rng.integers(0, 4, (7, 9)))
    zones = rng.integers(0, 3, ground.shape)
    rain = Rain([3, 20, 31.5, 50], {0: [0] * 4, 1: [80, 2, 60, 0], 2: [0, 40, 9, 0]}, zones)
    soil = Soil({0: 20, 1: 0, 2: 3}, rng.uniform(0, 100, ground.shape))
    model = Watershed(
        Terrain(ground, (20, 30)), rng.uniform(0.05, 0.2, ground.shape), soil, zones=zones
    )
    runoff = model.coarsened(side).simulate(rain, solver=solver)
    assert imbalance(runoff) < 1e-9
    assert min(runoff.outflow_m3, runoff.infiltrated_m3, runoff.stored_m3) > 0
    depths = np.array([0, 80 * 17 + 2 * 11.5 + 60 * 18.5, 40 * 11.5 + 9 * 18.5]) / 60
    assert runoff.rain_m3 == pytest.approx(depths[zones[np.isfinite(ground)]].sum() * 0.6)
    reference = model.coarsened(side).simulate(rain, solver=Adaptive(1e-5))
    assert gap(runoff.m3_per_s, reference.m3_per_s) < 0.01


@pytest.mark.parametrize("tolerance", [0.01, 0.001])
@pytest.mark.parametrize("rain", [STORM, disc_storm(14, 3)], ids=["uniform", "local"])
def test_the_tolerance_is_about_the_error(rain, tolerance):
    model = Watershed(valley(14), 0.1)
    reference = model.simulate(rain, 3, solver=FixedStep(2e-4)).m3_per_s
    assert (
        gap(model.simulate(rain, 3, solver=Adaptive(tolerance)).m3_per_s, reference) < 2 * tolerance
    )


def test_outputs_are_smooth_enough_for_derivatives():
    terrain = valley(12)

    def slope(change):
        ends = [Watershed(terrain, 0.1 + c).simulate(STORM).m3_per_s for c in (-change, change)]
        return (ends[1] - ends[0]) / (2 * change)

    assert gap(slope(1e-7), slope(5e-3)) < 0.05


def test_the_devs_model_makes_the_same_events():
    terrain = valley(4)
    done = simulate(cell_space(terrain, 0.1, 2), 3, inputs=[(0, "rain", 30), (2, "rain", 0)])
    runoff = Watershed(terrain, 0.1).simulate(STORM, 3, solver=Quantized(2))
    times, flows = np.array([(0, 0), *done.outputs["outflow"]]).T
    sampled = flows[np.searchsorted(times, runoff.minutes / 60, "right") - 1]
    assert runoff.m3_per_s == pytest.approx(sampled * 400 / 3.6e6, abs=1e-12)
    assert runoff.outflow_m3 == pytest.approx(flows @ np.diff(times, append=3) * 0.4, rel=1e-9)


def test_a_granule_saves_events():
    model = Watershed(valley(8), 0.1)
    events = [model.simulate(STORM, solver=Quantized(0.5, d)).steps for d in (None, 0.005)]
    assert events[1] < events[0] / 2


def test_an_unstable_step_is_named_and_still_conserves():
    model = Watershed(valley(20), 0.03)
    runoff = model.simulate(STORM, solver=FixedStep(0.02))
    assert "72 s is too long" in runoff.warnings[0]
    assert imbalance(runoff) < 1e-9
    assert not model.simulate(STORM, solver=FixedStep(0.001)).warnings


def test_too_large_a_quantum_or_granule_is_named():
    model = Watershed(valley(6), 0.03)
    assert "a smaller quantum" in model.simulate(STORM, solver=Quantized(300)).warnings[0]
    assert "180 s is too long" in model.simulate(STORM, solver=Quantized(1, 0.05)).warnings[0]
    assert not model.simulate(STORM, solver=Quantized(1, 0.001)).warnings


@each_solver
def test_no_rain_gives_no_flow(solver):
    runoff = Watershed(valley(3)).simulate(Rain([0], [0]), 0.1, solver=solver)
    assert (runoff.m3_per_s.tolist(), runoff.stored_m3) == ([0] * 7, 0)


@pytest.mark.parametrize(
    "make",
    [lambda: Adaptive(0), lambda: Adaptive(3), lambda: FixedStep(-1), lambda: Quantized(1, 0)],
)
def test_a_senseless_solver_is_refused(make):
    with pytest.raises(StudyError, match="Give a"):
        make()


@pytest.mark.slow
def test_landlab_agrees():
    from benchmarks.watershed import peer

    terrain = valley(5)
    ours = Watershed(terrain, 0.1).simulate(STORM, 3, solver=Adaptive(1e-5)).m3_per_s
    # Backward Euler is of first order, so two steps extrapolate to none.
    coarse, fine = (peer.implicit(terrain, 0.1, 1 / steps) for steps in (120, 240))
    assert gap(fine, ours) < 0.015
    assert gap(2 * fine - coarse, ours) < 0.001
    assert gap(peer.explicit(terrain, 0.1, 2e-4)(), ours) < 0.001
