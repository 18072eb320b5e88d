"""Optimal power flow from measurements, acting on the OpenDSS plant."""

import pickle
from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest

import gridloop
from gridloop_controller.opf.bound import bound_gap
from gridloop_controller.opf.periodic import PeriodicOpf
from gridloop_controller.opf.problem import Feeder
from gridloop_controller.opf.regulation import NeighbourControl
from gridloop_controller.opf.settings import OpfSettings
from gridloop_controller.opf.tracking import ModelFitter
from gridloop_feeders.inputs.models import read_model
from gridloop_feeders.model.devices import Sessions
from gridloop_feeders.model.signals import Setpoints
from gridloop_feeders.model.trace import Trace
from gridloop_feeders.opendss.script import with_source_pu
from gridloop_feeders.plant.interface import Outside
from gridloop_feeders.plant.simulated import PlantSpec, SimulatedPlant
from gridloop_feeders.plant.truth import World
from gridloop_feeders.powerflow.losses import Losses
from support.models import script_of
from support.opf import LOOP, MIXED, grid_of, scenario_of


def steady(script, load=0.8, sun=0.7, limits_pu=(0.95, 1.05)):
    """`load` is one multiplier, or one for each load."""
    times, each = np.array([0.0, 1e6]), np.arange(len(load)) if np.ndim(load) else None
    traces = Trace(times, np.tile(load, (2, 1)), each), Trace(times, np.full((2, 1), sun))
    return World(script, grid_of(script, limits_pu), *traces, Sessions.none())


def run(world, control=None, steps=1, source_pu=None):
    """Return the plant's last reading under `control`, which maps a measurement to setpoints."""
    plant, setpoints, nothing = SimulatedPlant(PlantSpec(world)), None, np.zeros(0)
    for step in range(steps + 1):
        reading = plant.step(step, Outside(setpoints, source_pu=source_pu))
        kvar, max_kw = (
            control(reading.state)
            if control
            else (0 * world.grid.inverters.kva, world.grid.inverters.kva)
        )
        setpoints = Setpoints(step, np.inf, kvar, max_kw, nothing, nothing.astype(int), nothing)
    return reading


def loss_kw(world, reading):
    return Losses(world.grid.network).kw([reading.flow])[0]


def periodic(world, objective):
    reference = []
    feedback = SimpleNamespace(set_reference=reference.append)
    method = PeriodicOpf(world.grid, OpfSettings(objective=objective), feedback)
    planner = pickle.loads(pickle.dumps(method.planner))

    def control(measurement):
        if (request := method.request(measurement, measurement.time_s)) is not None:
            method.adopt(planner(pickle.loads(pickle.dumps(request))))
        return reference[-1], world.grid.inverters.kva

    return control


@pytest.fixture
def mixed(tmp_path):
    return script_of(tmp_path, MIXED)


def test_the_model_is_fitted_to_the_head_or_to_load_meters(mixed):
    def error_pu(state):
        tracker = ModelFitter(world.grid, lambda switching: Feeder.of(world.grid, switching))
        return np.abs(tracker.fit(state).error_pu).max()

    world = steady(mixed, 0.6)
    assert error_pu(run(world).state) < 1e-5
    world = steady(mixed, np.array([0.2, 1.3, 0.5, 1.0]))
    state = run(world).state
    assert error_pu(state) > 3e-3
    loads, pu = (
        world.grid.network.loads,
        dict(zip(world.grid.network.node_names, state.voltage_pu, strict=True)),
    )
    actual = np.array([0.2 * pu["b.1"], 1.3, 0.5 * pu["d.2"] ** 2, np.nan])
    assert error_pu(replace(state, load_kw=loads.kw * actual, load_kvar=loads.kvar * actual)) < 2e-5


def test_the_periodic_opf_closes_the_gap_to_the_bound(mixed):
    world = steady(mixed)
    before, after = run(world), run(world, periodic(world, "loss"), 3)
    gaps = [bound_gap(world.grid, reading.state) for reading in (before, after)]
    assert [gap.loss_kw for gap in gaps] == pytest.approx(
        [loss_kw(world, before), loss_kw(world, after)], rel=1e-3
    )
    assert gaps[0].method == "sdp"
    assert gaps[0].exact
    assert gaps[0].gap_kw > 0.1 * loss_kw(world, before)
    assert -1e-3 < gaps[1].gap_kw < 0.05 * gaps[0].gap_kw


def test_conservation_lowers_voltage_and_import_without_moving_a_tap(mixed):
    world = steady(mixed)
    served = world.grid.served
    loss, saving = (
        run(world, periodic(world, goal), 130).state for goal in ("loss", "conservation")
    )
    assert saving.voltage_pu[served].mean() < loss.voltage_pu[served].mean() - 0.005
    assert saving.voltage_pu[served].min() > 0.95
    assert saving.taps == run(world).state.taps


@pytest.mark.parametrize("packet_loss", [0.0, 0.3])
def test_neighbours_mend_an_overvoltage_that_their_model_does_not_foresee(packet_loss):
    world = steady(read_model("sce56"), load=0.2, sun=0.9)
    served = world.grid.served
    assert run(world, source_pu=1.02).state.voltage_pu[served].max() > 1.06
    control = NeighbourControl(world.grid, OpfSettings(packet_loss=packet_loss))
    state = run(world, control.step, 60, source_pu=1.02).state
    assert 1.035 < state.voltage_pu[served].max() < 1.0502
    assert state.inverter_kw == pytest.approx(-state.available_kw)

    control.set_limits(0.95, 1.03)
    state = run(world, control.step, 60, source_pu=1.02).state
    assert state.voltage_pu[served].max() == pytest.approx(1.03, abs=3e-4)
    assert -state.inverter_kw < 0.9 * state.available_kw  # now vars are not enough


def test_neighbours_reach_the_bound_and_outlast_missing_readings(mixed):
    world = steady(mixed)
    control = NeighbourControl(world.grid, OpfSettings())

    def blind_at_times(m):
        if m.step % 3 == 1:
            unread = {name: np.nan * getattr(m, name) for name in ("head_kw", "voltage_pu", "taps")}
            m = replace(m, **unread)
        return control.step(m)

    gap = bound_gap(world.grid, run(world, blind_at_times, 40).state)
    assert abs(gap.gap_kw) < 0.005 * gap.bound_kw


def test_the_bound_follows_a_moved_source_and_declines_what_it_cannot_do(tmp_path):
    world = steady(read_model("sce47"), load=1.0, sun=0.5)
    moved = run(world, source_pu=1.03)
    truth = bound_gap(grid_of(with_source_pu(world.script, 1.03)), moved.state)
    gap = bound_gap(world.grid, moved.state)
    assert gap.method == "socp"
    assert (gap.loss_kw, gap.bound_kw) == pytest.approx(
        (loss_kw(world, moved), truth.bound_kw), rel=3e-3
    )

    scrambled = moved.state.voltage_pu + 0.02 * np.sin(np.arange(len(moved.state.voltage_pu)))
    declined = bound_gap(world.grid, replace(moved.state, voltage_pu=scrambled))
    assert (declined.gap_kw, "does not reproduce" in declined.reason) == (None, True)
    looped = steady(script_of(tmp_path, LOOP))
    assert "not radial" in bound_gap(looped.grid, run(looped).state).reason


def test_whole_runs_lose_less(tmp_path):
    path = scenario_of(tmp_path, MIXED)

    def loss_kwh(name, **control):
        overrides = {f"control.{key.replace('__', '.')}": value for key, value in control.items()}
        return gridloop.run(path, tmp_path / name, overrides, direct=True).summary["loss_kwh"]

    plain = loss_kwh("plain", voltage="coordinated")
    assert loss_kwh("periodic", voltage="coordinated", opf__objective="loss") < 0.9 * plain
    assert loss_kwh("distributed", voltage="distributed") < 0.9 * plain


@pytest.mark.parametrize(
    "overrides",
    [
        {"control.voltage": "distributed"},
        {"control.voltage": "coordinated", "control.opf.objective": "loss"},
    ],
)
def test_a_loop_is_refused_before_the_run(tmp_path, overrides):
    with pytest.raises(gridloop.InputError, match=r"scenario\.toml.*not radial"):
        gridloop.run(scenario_of(tmp_path, LOOP), tmp_path / "run", overrides, direct=True)
    assert not (tmp_path / "run").exists()
