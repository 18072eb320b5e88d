"""Local laws, their certificate, and the oscillation detector."""

from dataclasses import replace

import cvxpy as cp
import numpy as np
import pytest

from gridloop_controller.engine.modes import build_voltage_control, certify
from gridloop_controller.engine.settings import ControlSettings
from gridloop_controller.voltage import stability
from gridloop_controller.voltage.oscillation import oscillating
from gridloop_controller.voltage.settings import LocalSettings
from gridloop_controller.voltage.stability import Loop, droop_dynamics, incremental_dynamics
from gridloop_feeders.base.sections import Duration
from gridloop_feeders.model.ieee1547 import Ieee1547Settings, InverterSettings
from gridloop_feeders.model.laws import Curve, DroopLaw, IncrementalLaw
from support.voltvar import ClosedLoop, rural, sce56

STEEP = ((0.98, 0.44), (1.02, -0.44))


def radial_reactance(rng, count):
    """LinDistFlow's X of a random tree: the reactance of the path that two buses share."""
    path = np.eye(count)
    for bus in range(1, count):
        path[bus] += path[rng.integers(max(bus - 4, 0), bus)]
    return (path * rng.uniform(0.2, 1, count)) @ path.T / count**2


def iterate(law, reactance, open_pu, smoothing, delay_steps, steps):
    sent = [np.zeros(len(open_pu))] * (delay_steps + 1)
    for _ in range(steps):
        sent.append(law.step(open_pu - reactance @ sent[-1 - delay_steps], smoothing))
    return np.array(sent)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("delay_steps", [0, 3])
@pytest.mark.parametrize("incremental", [False, True])
def test_a_certified_law_converges_to_the_minimiser_of_lows_problem(seed, delay_steps, incremental):
    rng, count = np.random.default_rng(seed), 20
    reactance, open_pu = radial_reactance(rng, count), 1 + rng.uniform(-0.05, 0.12, count)
    half, slope, most = rng.uniform([0, 5, 0.05], [0.02, 60, 0.5], (count, 3)).T
    curve, loop, lag = Curve(1 - half, 1 + half, slope, most), Loop(reactance, slope), 0.5
    dynamics = incremental_dynamics if incremental else lambda a: droop_dynamics(a, delay_steps)
    while loop.gain(dynamics(lag), delay_steps).value > 0.95:
        lag *= 0.8
    law = IncrementalLaw(curve, delay_steps) if incremental else DroopLaw(curve)
    reached = iterate(law, reactance, open_pu, lag, delay_steps, 2500)[-1]

    q = cp.Variable(count)  # injected, as in the book, whose X is half of ours
    cost = cp.sum(cp.square(q) / (2 * slope)) + half @ cp.abs(q)
    cost += cp.quad_form(q, reactance / 2) + q @ (open_pu - 1)
    cp.Problem(cp.Minimize(cost), [cp.abs(q) <= most]).solve(cp.CLARABEL)
    assert np.abs(reached).max() > 0.04
    assert -reached == pytest.approx(q.value, abs=1e-4)


@pytest.mark.parametrize("lag", [1.0, 0.4, 0.05])
def test_the_gain_has_its_closed_form_and_marks_where_oscillation_starts(lag):
    rng = np.random.default_rng(5)
    reactance, slope = radial_reactance(rng, 15), rng.uniform(1, 3, 15)
    gain = Loop(reactance, slope).gain(droop_dynamics(lag, 0)).value
    radius = np.linalg.eigvals(slope[:, None] * reactance).real.max()
    assert gain == pytest.approx(radius * lag / (2 - lag))
    for factor, settles in ((0.95, True), (1.05, False)):
        curve = Curve(np.ones(15), np.ones(15), slope * factor / gain, np.full(15, 10.0))
        kvar = iterate(DroopLaw(curve), reactance, np.full(15, 1.01), lag, 0, 600)
        assert (np.abs(kvar[-1] - kvar[-2]).max() < 1e-6) == settles


@pytest.mark.parametrize("seed", range(12))
def test_no_loop_is_certified_whose_poles_lie_outside_the_unit_circle(seed):
    rng, count = np.random.default_rng(seed), 8
    skew = rng.normal(size=(count, count)) * rng.uniform(0, 0.02)
    reactance = radial_reactance(rng, count) + skew - skew.T
    slope, lag, delay = rng.uniform(1, 9, count), rng.uniform(0.02, 1, count), seed % 6
    slope *= 0.99 / Loop(reactance, slope).gain(droop_dynamics(lag, delay), delay).value
    companion = np.eye(count * (delay + 1), k=-count)
    companion[:count, :count] = np.diag(1 - lag)
    companion[:count, -count:] -= (lag * slope)[:, None] * reactance
    assert np.abs(np.linalg.eigvals(companion)).max() < 1


def test_the_gain_of_a_large_fleet_is_that_of_the_whole_matrix(monkeypatch):
    rng = np.random.default_rng(6)
    reactance = radial_reactance(rng, 150) + np.diag(rng.uniform(0, 0.01, 150))
    slope, dynamics = rng.uniform(1, 9, 150), droop_dynamics(0.3, 0)
    reduced = Loop(reactance, slope).gain(dynamics).value
    monkeypatch.setattr(stability, "_EXACT_UP_TO", 150)
    assert reduced == pytest.approx(Loop(reactance, slope).gain(dynamics).value, rel=1e-3)


def swing_kvar(history):
    return np.ptp(history.inverter_kvar[-12:], axis=0).max()


def test_on_sce56_a_steep_undamped_curve_oscillates_as_foretold_and_local_settles():
    world = sce56(sun=0.8, load=0.3)
    steep = Ieee1547Settings(volt_var_points=STEEP, response_time=Duration(0), back_off=False)
    loop = ClosedLoop(world, "ieee1547", ieee1547=steep)
    certificate = certify("ieee1547", world.grid, loop.settings)
    assert not certificate.stable
    assert "NOT proven stable" in certificate.describe()
    assert certificate.contributors[0][0] == "pv45"
    assert swing_kvar(loop.run(80)) > 1000
    assert loop.alarms() == ["oscillation"]

    reach = 0.44 / (0.9 * certificate.safe_slope)
    safe = ((1 - reach, 0.44), (1 + reach, -0.44))
    flatter = Ieee1547Settings(volt_var_points=safe, response_time=Duration(0), back_off=False)
    for mode, sections in (("ieee1547", {"ieee1547": flatter}), ("local", {})):
        loop = ClosedLoop(world, mode, **sections)
        assert certify(mode, world.grid, loop.settings).stable
        history = loop.run(80)
        assert swing_kvar(history) < 1
        assert history.inverter_kvar[-1, 0] > 100
        assert not loop.alarms()


@pytest.mark.parametrize(("response_s", "delay_steps"), [(0, 0), (5, 6)])
def test_the_detector_raises_an_alarm_and_calms_the_loop(response_s, delay_steps):
    steep = Ieee1547Settings(volt_var_points=STEEP, response_time=Duration(response_s))
    world, remote = sce56(sun=0.6, load=0.3), delay_steps > 0
    loop = ClosedLoop(world, "ieee1547", delay_steps, remote=remote, ieee1547=steep)
    assert not certify("ieee1547", loop.grid, loop.settings, delay_steps, remote=remote).stable
    assert swing_kvar(loop.run(24 * (delay_steps // 2 + 1))) > 500
    assert loop.alarms() == ["oscillation"]
    assert swing_kvar(loop.run(700)) < 5
    assert not loop.alarms()
    assert loop.control.status().figures["backed_off"] == 1


def test_vars_that_follow_clouds_or_noise_are_not_taken_for_an_oscillation():
    rng = np.random.default_rng(7)
    pu = 1.03 + np.hstack(
        [rng.normal(0, 0.01, (25, 500)), rng.normal(0, 0.01, (25, 500)).cumsum(0)]
    )
    assert not len(oscillating(7 * (pu[:-1] - 1.02), pu[1:], np.full(1000, 0.02)))


def test_the_certificate_counts_volt_watt_and_each_inverters_own_curve():
    grid = rural().grid

    def of(**keys):
        return certify("ieee1547", grid, ControlSettings(ieee1547=Ieee1547Settings(**keys)))

    one = of(inverters={"pv4": InverterSettings(volt_var_points=STEEP, response_time=Duration(0))})
    assert one.contributors[0][0] == "pv4"
    assert min(one.loop_gain, of(volt_watt=True).loop_gain) > 1.1 * of().loop_gain
    assert of(mode="power-factor") is None


@pytest.mark.parametrize("connection", ["wye", "delta", "split-phase"])
@pytest.mark.parametrize(
    ("law", "step_s", "delay_steps"), [("auto", 60, 0), ("droop", 1, 4), ("incremental", 1, 4)]
)
@pytest.mark.parametrize("remote", [False, True])
def test_local_control_settles_on_every_connection(connection, law, step_s, delay_steps, remote):
    world = rural(1100, connection, step_s=step_s)
    loop = ClosedLoop(world, "local", delay_steps, remote=remote, local=LocalSettings(law=law))
    assert loop.control.status().figures["loop_gain"] <= 0.5 + 1e-9
    history = loop.run(200)
    assert swing_kvar(history) < 0.5
    assert history.served_pu[-1].max() < history.served_pu[0].max() - 0.005


def test_a_local_inverter_answers_its_own_terminal_alone():
    world = rural()
    m = ClosedLoop(world, "off").run(1).measurements[0]
    others = np.arange(12) != 9
    blind = replace(m, voltage_pu=None, taps=None, site_pu=np.where(others, 0.9, m.site_pu))
    first, second = (
        build_voltage_control("local", world.grid, ControlSettings()).step(seen)[0]
        for seen in (m, blind)
    )
    assert first[9] == second[9] > 0
    assert (second[others] < 0).all()
