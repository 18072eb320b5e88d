"""Whole runs of the real command, with `ocpp-rpc` on the other side."""

import time

import pytest

import gridloop
from gridloop.scenario.project import load_project
from gridloop_federates.transport.ports import free_block
from support.loop import Running, sets, values
from support.ocpp import Central, Charger
from support.servers import wait_until
from support.yard import yard

LIFETIME_S = 4
LIVE = {"time.step": "250ms", "time.duration": "forever"}
SESSIONS = """id,at_load,arrival,departure,energy_kwh,max_kw
van,yard,2025-06-03T12:00:00Z,2025-06-03T20:00:00Z,40,11
"""
REAL = """
[ev]
chargers = "chargers.csv"
sessions = "sessions.csv"
[control]
loads = "uncontrolled"
setpoint_lifetime = "{lifetime_s}s"
[[equipment]]
device = "bay"
url = "ocpp://bay-1/1"
[[emulate]]
device = "van"
url = "{central}/CP-7"
[ocpp]
listen = "127.0.0.1:{port}"
energy_kwh = 12
stay = "2h"
"""


def test_both_directions_in_one_run_and_the_fallback_after_kill_9(node, tmp_path):
    port, central, charger = free_block(), Central(node, "2.0.1"), Charger(node, "1.6", units="W")
    text = REAL.format(port=port, central=central.url, lifetime_s=LIFETIME_S)
    scenario = yard(tmp_path, text, sessions=SESSIONS)
    with Running("run", scenario, "--direct", *sets(LIVE), out=tmp_path / "out") as running:
        charger.connect_when_up(f"ws://127.0.0.1:{port}").plug_in()
        wait_until(lambda: charger.limit() == 11_000 and central.readings()[-1:] == [11_000])
        charger.meter(kw=10.5)
        assert central.set_profile([(0, 2000)], duration=2) == "Accepted"
        wait_until(lambda: central.readings()[-1] == 2000)
        wait_until(lambda: central.readings()[-1] == 11_000)
        running.advance(4)
        assert charger.limit() == 11_000
        running.kill_everything()
    killed_s = time.time()
    written_s = [each["at_s"] for each in charger.accepted if each["purpose"] == "TxProfile"]
    assert len(written_s) <= 2 + (killed_s - written_s[0]) / (LIFETIME_S / 2)
    assert charger.limit(LIFETIME_S + 0.5) == charger.limit(1e5) == pytest.approx(6000, rel=0.01)
    head_kw = values(running.run, "head")[:, 0]
    assert any(abs(head_kw - (10 + 10.5 + 2)) < 0.2) and any(abs(head_kw - 31.6) < 0.2)


def test_check_refuses_what_would_fail_at_the_start(tmp_path):
    text = REAL.format(port=9000, central="wss://127.0.0.1:1", lifetime_s=LIFETIME_S)
    text = text.replace("127.0.0.1:9000", "0.0.0.0:9000")
    text += 'cert_file = "feeder.dss"\nca_file = "feeder.dss"\n'
    with pytest.raises(gridloop.InputError) as refusal:
        load_project(yard(tmp_path, text, sessions=SESSIONS))
    for remedy in ("GRIDLOOP_OCPP_PASSWORD_BAY_1", "in ocpp.cert_file", "in ocpp.ca_file"):
        assert remedy in str(refusal.value)
