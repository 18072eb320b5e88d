"""Coordinated control against the AC plant."""

from dataclasses import replace
from pathlib import Path

import cvxpy as cp
import numpy as np
import pytest

import gridloop
from gridloop_controller.engine.modes import build_voltage_control
from gridloop_controller.voltage import kernels
from gridloop_controller.voltage.settings import CoordinatedSettings
from gridloop_feeders.base.sections import Duration
from gridloop_feeders.model.ieee1547 import Ieee1547Settings
from gridloop_feeders.plant.events import InverterTrip, Switch, VoltageSag
from support.public_feeders import MASTERS
from support.voltvar import ClosedLoop, rural

EXAMPLE = Path(__file__).parents[3] / "examples" / "own-controller" / "scenario.toml"
NEVER_TRIP = Ieee1547Settings(abnormal_category="none")


def blind(measurement):
    return replace(measurement, voltage_pu=np.full_like(measurement.voltage_pu, np.nan))


@pytest.mark.parametrize("seed", range(4))
def test_the_dual_ascent_finds_the_fewest_vars_as_cvxpy_does(seed):
    rng = np.random.default_rng(seed)
    per_kvar = rng.uniform(-0.2, 1, (6, 15)).astype(np.float32)
    weight, room, base = rng.uniform([1, 0.5, -0.3], [3, 2, 0.3], (15, 3)).T.copy()
    excess = np.array([[1.0], [-1.0]]) * (per_kvar @ (room * rng.uniform(0, 1, 15))) - 0.1
    curvature, zeros = per_kvar.astype(float) ** 2 @ weight, np.zeros((2, 6))
    both = np.array([room, rng.uniform(0, 0.3, 15)])
    kvar = kernels.least_vars(
        per_kvar, curvature, base, weight, both, excess, zeros, zeros + 1e3, zeros.copy(), 5000
    )
    q = cp.Variable(15)
    limits = [per_kvar @ q >= excess[0], per_kvar @ q <= -excess[1], q <= room, q >= -both[1]]
    cp.Problem(cp.Minimize(cp.sum(cp.square(q - base) / weight)), limits).solve(cp.CLARABEL)
    assert kvar == pytest.approx(q.value, abs=2e-3)


def test_curtailment_is_max_min_fair():
    per_kw = np.array([[1, 1, 0, 0], [1, 1, 1, 0]], dtype=np.float32)
    level = kernels.fair_levels(per_kw, np.ones(4), np.array([1.0, 1.2]), 0.0)
    assert level == pytest.approx([0.5, 0.5, 0.2, 0])


@pytest.mark.parametrize("connection", ["wye", "delta", "split-phase"])
@pytest.mark.parametrize(("step_s", "delay_steps"), [(0.02, 0), (1, 5), (60, 0)])
def test_vars_alone_hold_the_band_when_they_can(connection, step_s, delay_steps):
    loop = ClosedLoop(rural(800, connection, step_s=step_s), "coordinated", delay_steps)
    history = loop.run(400 if step_s < 1 else 90)
    assert history.served_pu[0].max() > 1.055
    assert 1.038 < history.served_pu[-1].max() < 1.049
    assert history.curtailed_kw[-1].sum() == 0
    assert np.ptp(history.inverter_kvar[-12:], axis=0).max() < 2
    assert not loop.alarms()


@pytest.mark.parametrize("step_s", [1, 60])
def test_vars_that_an_inverter_cannot_give_are_asked_of_the_others(step_s):
    world = rural(800, step_s=step_s)
    able = np.where(np.arange(12) < 9, 1000.0, 10.0)  # those at the far end are the weak ones
    inverters = replace(world.grid.inverters, max_absorbed_kvar=able)
    world = replace(world, grid=replace(world.grid, inverters=inverters))
    history = ClosedLoop(world, "coordinated").run(60)
    assert history.inverter_kvar[-1, 9:] == pytest.approx(10)
    assert history.served_pu[-1].max() < 1.049
    assert history.curtailed_kw[-1].sum() == 0


def test_no_vars_are_spent_inside_the_band():
    history = ClosedLoop(rural(300), "coordinated").run(20)
    assert not history.inverter_kvar.any()
    assert not history.curtailed_kw.any()


def test_a_low_voltage_is_raised_and_a_few_zones_are_enough():
    few = CoordinatedSettings(zones=4)
    history = ClosedLoop(rural(sun=0, load=6.0), "coordinated", coordinated=few).run(40)
    assert history.served_pu[0].min() < 0.945
    assert 0.952 < history.served_pu[-1].min() < 0.96


def test_solar_is_curtailed_last_and_by_equal_shares():
    settings = CoordinatedSettings(max_var_share=0.15)
    history = ClosedLoop(rural(1400), "coordinated", coordinated=settings).run(60)
    share = history.curtailed_kw[-1] / history.available_kw[-1]
    assert 1.048 < history.served_pu[-1].max() <= 1.05
    assert history.inverter_kvar[-1] == pytest.approx(0.15 * 1.1 * 1400 / 3, rel=0.01)
    assert share.max() > 0.1
    assert np.ptp(share[share > 0]) < 0.01
    assert np.count_nonzero(share) >= 9


def test_inverters_that_state_no_sun_keep_equal_shares_through_a_silence():
    def meters(m):
        heard = 1.0 - (np.arange(12) == 11) * (30 <= m.step < 40)
        read = {name: getattr(m, name) * heard for name in ("inverter_kw", "inverter_kvar")}
        return replace(m, **read, available_kw=-read["inverter_kw"], inverter_online=heard)

    settings = CoordinatedSettings(max_var_share=0.15)
    told = ClosedLoop(rural(1400), "coordinated", coordinated=settings).run(70)
    guessed = ClosedLoop(rural(1400), "coordinated", coordinated=settings).run(70, meters)
    assert guessed.inverter_kw[-1] == pytest.approx(told.inverter_kw[-1], rel=0.03)
    assert guessed.served_pu[np.r_[20:30, 35:40, 45:70]].max() < 1.05  # settled each time


def test_tripped_inverters_are_not_taken_to_produce():
    trip = InverterTrip(at=Duration(20), inverters=("pv9", "pv10", "pv11"))
    settings = CoordinatedSettings(max_var_share=0.15)
    loop = ClosedLoop(rural(1900), "coordinated", events=[trip], coordinated=settings)
    cut_kw = loop.run(60).curtailed_kw[-1].sum()
    assert loop.control.status().figures["curtailed_kw"] == pytest.approx(cut_kw, rel=0.01)
    assert cut_kw > 500


def test_nothing_winds_up_while_the_band_cannot_be_met():
    swell = VoltageSag(at=Duration(0), duration=Duration(600), source_pu=1.16)
    loop = ClosedLoop(rural(300), "coordinated", events=[swell], ieee1547=NEVER_TRIP)
    during, after = loop.run(600), loop.run(40)
    assert during.served_pu[-1].min() > 1.05
    assert during.curtailed_kw[-1].sum() < 0.15 * during.available_kw[-1].sum()
    assert after.served_pu[5:].min() > 0.95
    assert np.abs(after.inverter_kvar[-1]).max() < 1


@pytest.mark.parametrize("band", [(0.97, 1.035), (0.97, 1.025), (0.97, 1.0), (1.075, 1.15)])
def test_a_band_that_the_regulator_will_not_allow_is_not_fought_for(band):
    loop = ClosedLoop(rural(600, regulator_v=125, sun=0.5), "coordinated")
    loop.control.set_limits(*band)
    history = loop.run(400)
    assert np.abs(np.diff(history.taps, axis=0)).sum() <= 1
    assert np.abs(history.inverter_kvar[-1]).mean() < 0.5 * 220
    assert history.curtailed_kw[-1].sum() < 0.05 * history.available_kw[-1].sum()


def test_passing_clouds_move_no_tap_but_a_lasting_change_does():
    sun = np.convolve(np.repeat([1.0, 0.2] * 3, 60), np.ones(10) / 10, "valid")
    taps = {}
    for mode in ("off", "coordinated"):
        loop = ClosedLoop(rural(700, regulator_v=120, sun=sun), mode)
        taps[mode] = np.abs(np.diff(loop.run(350).taps, axis=0)).sum()
    assert taps["off"] >= 5
    assert taps["coordinated"] == 0
    later = loop.run(1500)
    assert np.ptp(later.taps) > 0
    assert np.abs(later.inverter_kvar[-1]).max() < 0.05 * 700 / 3


def test_stale_voltages_hand_over_to_local_control_and_back():
    loop = ClosedLoop(rural(800), "coordinated")
    before = loop.run(60).inverter_kvar[-1]
    assert loop.run(3, blind).inverter_kvar[-1] == pytest.approx(before, abs=1)
    assert not loop.alarms()
    alone = loop.run(150, blind)
    assert loop.alarms() == ["voltages_stale"]
    local = ClosedLoop(rural(800), "local").run(150).inverter_kvar[-1]
    assert alone.inverter_kvar[-1] == pytest.approx(local, abs=0.5)
    assert alone.served_pu.max() < 1.05
    assert loop.run(150).inverter_kvar[-1] == pytest.approx(before, abs=2)
    assert not loop.alarms()


def test_noisy_and_dropped_readings_keep_the_band():
    rng = np.random.default_rng(8)

    def spoil(values, noise):
        noisy = values + rng.normal(0, noise, len(values))
        return np.where(rng.random(len(values)) < 0.2, np.nan, noisy)

    def meters(m):
        pu = {name: spoil(getattr(m, name), 0.002) for name in ("voltage_pu", "site_pu")}
        powers = ("inverter_kvar", "inverter_kw", "available_kw")
        return replace(m, **pu, **{name: spoil(getattr(m, name), 2.0) for name in powers})

    loop = ClosedLoop(rural(800), "coordinated")
    history = loop.run(300, meters)
    assert history.served_pu[10:].max() < 1.05
    assert history.curtailed_kw.sum() < 0.005 * history.available_kw.sum()
    assert loop.control.status().figures["backed_off"] == 0


def test_a_dead_section_and_tripped_inverters_are_left_out():
    events = [
        Switch(at=Duration(5), line="l4", closed=False),
        InverterTrip(at=Duration(5), inverters=("pv0", "pv1", "pv2")),
    ]
    history = ClosedLoop(rural(1500), "coordinated", events=events).run(80)
    live = history.served_pu[-1][history.served_pu[-1] > 0.5]
    assert len(live) == 9
    assert 1.038 < live.max() < 1.05


@pytest.mark.parametrize("mode", ["ieee1547", "local", "coordinated"])
def test_a_restart_goes_on_from_the_measured_vars(mode):
    loop = ClosedLoop(rural(800), mode)
    before = loop.run(120).inverter_kvar[-1]
    loop.control = build_voltage_control(mode, loop.grid, loop.settings)
    assert np.abs(loop.run(10).inverter_kvar - before).max() < 0.1 * before.max()


def test_references_are_followed_as_far_as_the_band_allows():
    loop = ClosedLoop(rural(300), "coordinated")
    loop.control.set_reference(np.full(12, 20.0), np.full(12, 80.0))
    history = loop.run(100)
    assert history.inverter_kvar[-1] == pytest.approx(20, abs=0.1)
    assert history.inverter_kw[-1] == pytest.approx(-80)
    loop.control.set_reference(np.full(12, -80.0), None)
    loop.control.set_limits(0.95, 1.04)
    assert 1.03 < loop.run(100).served_pu[5:].max() < 1.04
    loop.control.set_reference(None, None)
    loop.control.set_limits(0.95, 1.05)
    assert np.abs(loop.run(100).inverter_kvar[-1]).max() < 0.1


def summary(scenario, out, **overrides):
    return gridloop.run(scenario, out, overrides, direct=True).summary


@pytest.mark.filterwarnings("ignore:(?s).*loop gain")
@pytest.mark.parametrize("name", ["ieee13", "ieee34", "ieee37"])
def test_coordinated_beats_ieee1547_on_published_feeders(shared, tmp_path, name):
    case = {
        "feeder.model": str(shared / "data" / "feeders" / MASTERS[name]),
        "control.options": None,
        "time.duration": "30min",
        "time.step": "2s",
    }
    standard, ours = (
        summary(EXAMPLE, tmp_path / mode, **case, **{"control.voltage": mode})
        for mode in ("ieee1547", "coordinated")
    )
    assert ours["node_minutes_outside"] < 0.5 * standard["node_minutes_outside"]
    assert ours["solar_curtailed_kwh"] < 0.25 * ours["solar_available_kwh"]
    assert ours["voltage_min_pu"] > 0.94
    assert ours["inverter_kvarh"] > 0


def test_the_example_of_a_users_own_class_lowers_the_voltage(tmp_path):
    own = summary(EXAMPLE, tmp_path / "own")
    off = summary(EXAMPLE, tmp_path / "off", **{"control.voltage": "off", "control.options": None})
    assert own["node_minutes_outside"] < 0.5 * off["node_minutes_outside"]
