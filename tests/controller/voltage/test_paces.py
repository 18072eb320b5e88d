"""Curves run on the devices, so a result hardly depends on the link, the step or the interval."""

import numpy as np
import pytest
from invcontrol import curve_kvar, invcontrol_kvar
from wrong_model import write_wrong_model

import gridloop
from gridloop_feeders.base.errors import InputError
from gridloop_feeders.base.sections import Duration
from gridloop_feeders.model.trace import Trace
from support.loop import FEEDER, assert_same_numbers, lab, values
from support.voltvar import ClosedLoop, clouds, rural


@pytest.mark.parametrize("mode", ["ieee1547", "local"])
def test_a_slow_link_changes_nothing_for_a_local_law(mode):
    world = rural(900, sun=np.append(np.full(15, 0.3), clouds(1, 150)))
    prompt, late = (ClosedLoop(world, mode, delay).run(160).inverter_kvar for delay in (0, 10))
    assert prompt.max() > 50
    np.testing.assert_allclose(late[60:], prompt[60:], atol=1e-3 if mode == "local" else 0)


@pytest.mark.parametrize("connection", ["wye", "delta"])
def test_in_a_long_step_inverters_rest_on_their_curves_as_under_invcontrol(connection):
    rng = np.random.default_rng(2)
    sun, load = rng.uniform(0, 1, 12), rng.uniform(0.2, 3, 12)
    world = rural(1100, connection, regulator_v=123, sun=sun, step_s=300)
    world = type(world)(**vars(world) | {"load": Trace(300.0 * np.arange(12), load[:, None])})
    history, kva = ClosedLoop(world, "ieee1547").run(12), world.grid.inverters.kva
    kvar, taps = history.inverter_kvar[1:], history.taps[1:]
    assert np.ptp(taps) > 2 and kvar.max() > 0.15 * kva[0]
    assert np.abs(kvar - curve_kvar(history.site_pu[1:], kva)).max() < 0.002 * kva[0]
    theirs = invcontrol_kvar(world.script, world.grid, load[1:], history.available_kw[1:], taps)
    assert np.abs(kvar - theirs).max() < 0.01 * kva[0]
    assert np.abs(history.relay_v - 123).max() <= 1.001


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize(("step_s", "interval_s"), [(1, 120), (300, 300)])
def test_curves_keep_the_band_for_any_sun_between_messages(seed, step_s, interval_s):
    sun = np.append(np.zeros(3), clouds(seed, 240) if step_s == 1 else clouds(seed, 1200)[::30])
    world = rural(900, sun=sun, step_s=step_s)
    held = ClosedLoop(world, "coordinated", interval=Duration(interval_s)).run(len(sun))
    assert ClosedLoop(world, "off").run(len(sun)).served_pu.max() > 1.065
    assert held.served_pu.max() < 1.05
    assert held.curtailed_kw.sum() < 0.005 * held.available_kw.sum()
    assert np.abs(held.inverter_kvar[sun < 0.4]).max() < 0.02 * 330


def test_a_sun_that_vars_cannot_answer_is_limited_before_it_comes():
    sun = np.append(np.zeros(5), np.ones(20))
    world = rural(2400, sun=sun)
    history = ClosedLoop(world, "coordinated", interval=Duration(600)).run(len(sun))
    assert history.served_pu.max() < 1.05
    assert 0 < history.curtailed_kw[-1].sum() < 0.6 * history.available_kw[-1].sum()


def test_an_interval_gives_the_same_numbers_through_the_brokers(tmp_path):
    keys = {"control.interval": "10min", "control.voltage": "coordinated", "time.duration": "1h"}
    keys |= {"control.loads": "network", "control.regulators": "commanded"}
    direct = gridloop.run(lab(tmp_path), tmp_path / "direct", keys, direct=True)
    assert direct.passed and direct.summary["fallback_steps"] == 0
    assert_same_numbers(direct, gridloop.run(lab(tmp_path), tmp_path / "brokers", keys))
    assert_same_numbers(direct, gridloop.replay(tmp_path / "brokers", tmp_path / "again"))


def test_setpoints_that_would_expire_between_messages_are_refused(tmp_path):
    keys = {"control.interval": "10min", "control.setpoint_lifetime": "5min"}
    with pytest.raises(InputError, match="would expire before the next message"):
        gridloop.run(lab(tmp_path), tmp_path / "run", keys, direct=True)


def test_measurements_correct_a_wrong_model_and_the_record_keeps_it(tmp_path):
    path = lab(tmp_path)
    keys = {"control.voltage": "coordinated", "feeder.voltage_limits_pu": [0.99, 1.035]}
    keys |= {"time.step": "10s", "time.duration": "1h", "control.interval": "1min"}
    wrong = {"control.model": write_wrong_model(tmp_path / "lab.dss", tmp_path, 0.4, seed=3)}
    off, right, mistaken = (
        gridloop.run(path, tmp_path / name, keys | more, direct=True)
        for name, more in (("off", {"control.voltage": "off"}), ("right", {}), ("wrong", wrong))
    )
    outside = [run.summary["node_minutes_outside"] for run in (off, mistaken)]
    assert outside[1] < 0.05 * outside[0]
    assert np.abs(values(mistaken, "device_kvar") - values(right, "device_kvar")).max() > 1
    (tmp_path / "wrong-3.dss").unlink()
    assert_same_numbers(mistaken, gridloop.replay(tmp_path / "wrong", tmp_path / "again"))


def test_a_model_with_other_nodes_is_matched_by_name(tmp_path):
    path, keys = lab(tmp_path), {"control.voltage": "coordinated", "time.duration": "20min"}
    keys["feeder.voltage_limits_pu"] = [0.99, 1.03]
    first, rest = FEEDER.split("new transformer.reg", 1)
    stub = "new line.stub bus1=head bus2=aside length=0.001 c1=0 c0=0\n"
    (tmp_path / "own.dss").write_text(f"{first}{stub}new transformer.reg{rest}")
    same = gridloop.run(path, tmp_path / "same", keys, direct=True)
    own = {"control.model": str(tmp_path / "own.dss")}
    other = gridloop.run(path, tmp_path / "other", keys | own, direct=True)
    assert values(same, "device_kvar").any()
    np.testing.assert_allclose(values(other, "device_kvar"), values(same, "device_kvar"), atol=0.1)
    (tmp_path / "own.dss").write_text(FEEDER.replace("far", "distant"))
    with pytest.raises(InputError, match=r"control\.model.*lacks nodes.*far\.1"):
        gridloop.run(path, tmp_path / "refused", keys | own, direct=True)
