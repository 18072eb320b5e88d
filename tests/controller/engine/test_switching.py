"""Outages, closed ties, and regulators on command."""

import numpy as np
import pytest

import gridloop
from gridloop.reporting import write_report
from gridloop_feeders.base.errors import InputError
from support.loop import FEEDER, lab, values

FAST = {"time.step": "2s", "time.duration": "10min"}
BEHIND = """
new transformer.second phases=3 buses=[spur2 beyond] kvs=[12.47 12.47] kvas=[900 900] xhl=0.01
new regcontrol.second transformer=second winding=2 vreg=122 band=2 ptratio=60 delay=15
new line.link bus1=spur bus2=spur2 linecode=oh length=0.1 units=km
new load.dairy bus1=beyond kv=12.47 kw=60 pf=0.95
new line.tie bus1=out bus2=far linecode=oh length=2 units=km switch=no
open line.tie 1
calcvoltagebases
"""


def switch(line, closed, at="1min", duration="4min"):
    return {"kind": "switch", "line": line, "closed": closed, "at": at, "duration": duration}


def run_lab(folder, keys, more=BEHIND):
    path = lab(folder)
    (folder / "lab.dss").write_text(FEEDER + more)
    return gridloop.run(path, folder / "run", keys, direct=True)


def alarms(run):
    return [(e.data["key"], e.text) for e in run.events() if e.kind == "alarm"]


@pytest.mark.parametrize("mode", ["off", "coordinated"])
def test_an_outage_is_one_alarm_and_its_own_figure_and_moves_no_dead_tap(tmp_path, mode):
    keys = FAST | {"control.voltage": mode, "events": [switch("cutout", False)]}
    run = run_lab(tmp_path, keys | {"time.duration": "298s"})
    assert alarms(run) == [("outage", "Switch cutout open: 2 load(s) without supply")]
    assert run.summary["node_minutes_unsupplied"] == pytest.approx(6 * 238 / 60)
    assert run.summary["node_minutes_outside"] == 0 and run.summary["voltage_min_pu"] > 0.95
    assert np.ptp(run.table("taps")["second"].to_numpy()[29:]) == 0
    page = write_report([tmp_path / "run"], tmp_path / "r.html", bound=False).read_text("utf-8")
    assert "node-minutes without supply" in page and "Voltage stayed within" in page


def test_the_voltage_is_sound_when_supply_returns(tmp_path):
    run = run_lab(tmp_path, FAST | {"events": [switch("cutout", False)]})
    assert run.summary["voltage_max_pu"] < 1.05
    assert [e.kind for e in run.events() if e.kind.startswith("inverter")] == [
        "inverter_trip",
        "inverter_return",
    ]


@pytest.mark.parametrize("meters", [{}, {"voltage_share": 1.0, "switches": False}])
def test_both_controllers_follow_a_tie_that_closes_a_loop(tmp_path, meters):
    """They end as they do on a model that had the tie closed all along."""
    keys = {"control.voltage": "coordinated", "control.loads": "network", "meters": meters}
    keys |= {
        "feeder.voltage_limits_pu": [0.99, 1.022],
        "time.step": "20s",
        "time.duration": "40min",
    }
    keys |= {"solar.trace": None, "load.trace": None}
    more = BEHIND + "edit line.trunk normamps=8\nedit regcontrol.reg enabled=no\n"
    more += "edit regcontrol.second enabled=no\nedit vsource.source pu=1.02\n"
    told = run_lab(tmp_path / "a", keys | {"events": [switch("tie", True, duration="1h")]}, more)
    always = run_lab(tmp_path / "b", keys, more.replace("open line.tie 1", ""))
    never = run_lab(tmp_path / "c", keys, more)
    for table in ("device_kvar", "device_kw"):
        ends = [values(run, table)[-10:, :4].mean(axis=0) for run in (told, always, never)]
        assert np.abs(ends[0] - ends[1]).max() < 0.1 * np.abs(ends[2] - ends[1]).max()


COMMANDED = {"control.regulators": "commanded", "time.step": "20s", "control.voltage": "off"}
CAPACITOR = """
new capacitor.bank bus1=far kv=12.47 kvar=900
new capcontrol.bank element=line.branch terminal=2 capacitor=bank type=voltage
~ ptratio=60
"""


def test_commanded_taps_hold_the_band_with_fewer_steps_than_the_relay(tmp_path):
    narrow = "edit regcontrol.reg band=1 ctprim=40 r=3 x=3\n"
    own = run_lab(tmp_path / "a", COMMANDED | {"control.regulators": "own"}, narrow)
    told = run_lab(tmp_path / "b", COMMANDED, narrow)
    assert told.passed and told.summary["node_minutes_outside"] == 0
    assert told.summary["tap_steps"] < own.summary["tap_steps"] / 3


@pytest.mark.parametrize(
    ("source_pu", "own", "states"),
    [(1.02, "on=100 off=140", [1, 0]), (0.95, "on=90 off=100", [0, 1])],
)
def test_a_capacitor_is_commanded_against_its_own_control(tmp_path, source_pu, own, states):
    more = f"{CAPACITOR}~ {own}\nedit regcontrol.reg enabled=no\nedit vsource.source pu={source_pu}"
    run = run_lab(tmp_path, COMMANDED | {"time.duration": "10min"}, more)
    assert values(run, "capacitors")[[0, -1], 0].tolist() == states
    outside = np.abs(values(run, "voltage_pu") - 1).max(axis=1) > 0.051
    assert outside[0] and not outside[-1]


def test_the_relay_takes_over_when_the_commands_expire(tmp_path):
    silence = {"kind": "link_outage", "at": "10min", "duration": "10min"}
    keys = {"feeder.voltage_limits_pu": [0.9, 1.0], "time.duration": "30min", "events": [silence]}
    taps = values(run_lab(tmp_path, COMMANDED | keys, ""), "taps")[:, 0]
    assert taps[29] < taps[0] - 3 and taps[-1] < taps[0] - 3
    assert taps[59] == pytest.approx(taps[0], abs=1)


def test_a_battery_helps_where_taps_cannot(tmp_path):
    keys = {"feeder.voltage_limits_pu": [0.99, 1.01], "control.commanded.margin_pu": 0.0}
    run = run_lab(tmp_path, COMMANDED | keys | {"time.duration": "10min", "solar.trace": None}, "")
    assert run.table("device_kw")["store"][-1].as_py() > 10  # it soaks up the sun beside it


def test_commands_need_something_to_command(tmp_path):
    with pytest.raises(InputError, match="no regulator and no switched capacitor"):
        run_lab(tmp_path, COMMANDED, "edit regcontrol.reg enabled=no\n")
