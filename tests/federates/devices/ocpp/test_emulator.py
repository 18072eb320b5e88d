"""Emulated chargers, against central systems of `ocpp-rpc`."""

import pytest

from support.charger_bench import EmulatorBench
from support.ocpp import Central, Refused, stamp


@pytest.fixture
def emulated(node, clock, keep, monkeypatch):
    monkeypatch.setattr("gridloop_federates.devices.ocpp.emulator._LEAVING_S", 0)
    monkeypatch.setattr("gridloop_federates.devices.ocpp.charge_point._RETRY_S", (0.02, 0.05))

    def start(version="1.6", central=None, path="/ocpp/CP%201", wait=True):
        central = central or Central(node, version, clock)
        bench = keep(EmulatorBench(clock, central.url + path))
        if wait:
            bench.until(central.readings)
        return bench, central

    return start


def test_a_stay_from_plug_to_plug(emulated, version, clock):
    bench, central = emulated(version)
    assert central.joined == [("CP 1", f"ocpp{version}")]
    assert central.readings()[0] == 3000 and central.readings("Current.Import")[:3] == [4.3] * 3
    if not central.old:
        needs = central.wait_for("NotifyEVChargingNeeds")["chargingNeeds"]
        assert needs["acChargingParameters"]["energyAmount"] == 10_000
        assert needs["departureTime"][:19] == stamp(clock.time() + 7200)[:19]
    assert central.set_profile([(0, 8000)]) == "Accepted"
    bench.skip(1)
    bench.until(lambda: central.readings()[-1] == 8000)
    bench.skip(7200)
    bench.until(central.stops)
    central.wait_for("StatusNotification", lambda s: s["connectorId"] and "Available" in s.values())
    bench.until(lambda: bench.limit_kw is None)  # the transaction took its profile with it
    bench.skip(300)
    central.wait_for("Heartbeat")


def test_profiles_stack_and_expire(emulated, version, clock):
    bench, central = emulated(version)
    ends = stamp(clock.time() + 300)
    central.set_profile([(0, 10)], "A", "TxDefaultProfile", at=0, validTo=ends)
    central.set_profile([(0, 9000), (50, 1000)], duration=200, kind="Relative")
    central.set_profile([(0, 5.9)], "A", level=1, duration=20)
    central.set_profile([(0, 8000)], purpose="ChargePointMaxProfile", at=0, duration=100)
    asked = {
        "connectorId" if central.old else "evseId": 1,
        "duration": 600,
        "chargingRateUnit": "W",
    }
    reply = central.call("GetCompositeSchedule", **asked)
    periods = reply["chargingSchedule" if central.old else "schedule"]["chargingSchedulePeriod"]
    expected = [(0, 0), (20, 8000), (50, 1000), (200, 6900), (300, 11_000)]
    assert [(period["startPeriod"], period["limit"]) for period in periods] == expected
    for after_s, watts in expected:
        bench.skip(after_s + 0.01 - bench.time_s)
        assert bench.limit_kw == (watts / 1000 if after_s < 300 else None)


def test_a_daily_profile_comes_round_and_can_be_cleared(emulated, version, clock):
    bench, central = emulated(version)
    daily = {"kind": "Recurring", "recurrencyKind": "Daily", "purpose": "TxDefaultProfile"}
    start = stamp(clock.time() - 3 * 86400 + 100)
    central.set_profile([(0, 2000), (3600, 5000)], startSchedule=start, **daily)
    for seconds, kw in ((0, 5), (101, 2)):
        bench.skip(seconds)
        assert bench.limit_kw == kw
    if not central.old:
        central.call("GetChargingProfiles", requestId=3, chargingProfile={})
        assert len(central.wait_for("ReportChargingProfiles")["chargingProfile"]) == 1
    for status in ("Accepted", "Unknown"):
        assert central.call("ClearChargingProfile")["status"] == status
    bench.until(lambda: bench.limit_kw is None)


def test_profiles_that_do_not_fit_are_refused(emulated, version):
    bench, central = emulated(version)
    assert central.set_profile([(0, 1)], transaction=7 if central.old else "other") == "Rejected"
    assert central.set_profile([(0, 1)], purpose="TxDefaultProfile", at=2) == "Rejected"
    assert central.set_profile([(0, 1)], purpose="ChargePointMaxProfile") == "Rejected"
    with pytest.raises(Refused, match="PropertyConstraintViolation"):
        central.set_profile([(0, -1)])
    bench.skip(0)
    assert bench.limit_kw is None


def test_it_can_be_configured_and_triggered(emulated, version):
    bench, central = emulated(version)
    if central.old:
        found = central.call("GetConfiguration", key=["NumberOfConnectors", "Own"])
        assert (found["configurationKey"][0]["value"], found["unknownKey"]) == ("1", ["Own"])
        central.call("ChangeConfiguration", key="MeterValueSampleInterval", value="2")
    else:
        named = {
            "component": {"name": "SampledDataCtrlr"},
            "variable": {"name": "TxUpdatedInterval"},
        }
        central.call("SetVariables", setVariableData=[named | {"attributeValue": "2"}])
        (found,) = central.call("GetVariables", getVariableData=[named])["getVariableResult"]
        assert found["attributeValue"] == "2"
        central.call("GetBaseReport", requestId=1, reportBase="FullInventory")
        central.wait_for("NotifyReport")
    bench.skip(2)
    bench.until(lambda: len(central.readings()) == 2)
    for message in ("MeterValues", "BootNotification", "Heartbeat", "StatusNotification"):
        before = len(central.calls[message])
        assert central.call("TriggerMessage", requestedMessage=message)["status"] == "Accepted"
        bench.until(lambda message=message, before=before: len(central.calls[message]) > before)


def test_remote_stop_start_and_reset(emulated, version):
    bench, central = emulated(version)
    prefix, first = "Remote" if central.old else "Request", central.transaction
    central.call(f"{prefix}StopTransaction", transactionId=first)
    bench.until(lambda: central.stops() and bench.limit_kw == 0)
    card = {"idToken": {"idToken": "card", "type": "Central"}, "remoteStartId": 1}
    card = {"idTag": "card"} if central.old else card
    bench.until(lambda: central.call(f"{prefix}StartTransaction", **card)["status"] == "Accepted")
    bench.until(lambda: central.transaction != first and bench.limit_kw is None)
    central.call("Reset", type="Soft" if central.old else "Immediate")
    bench.until(lambda: len(central.calls["BootNotification"]) == len(central.stops()) == 2)


def test_a_profile_and_its_transaction_outlast_a_lost_connection(emulated, version):
    bench, central = emulated(version)
    central.set_profile([(0, 8000)])
    central.drop()
    bench.until(lambda: len(central.joined) == 2)
    assert bench.limit_kw == 8 and central.set_profile([(0, 6000)]) == "Accepted"
    assert len(central.calls["BootNotification"]) == 1


def test_a_central_system_that_turns_it_away_is_named(emulated, node, clock, monkeypatch):
    monkeypatch.setenv("GRIDLOOP_OCPP_PASSWORD", "secret")  # ours, which must not be given away
    bench, central = emulated(central=Central(node, "1.6", clock, "secret"), path="", wait=False)
    pending = {"status": "Pending", "interval": 30, "currentTime": stamp(clock.time())}
    central.answers["BootNotification"] = lambda params: pending
    bench.skip(6)
    bench.until(lambda: "HTTP 401; set GRIDLOOP_EMULATE_PASSWORD" in bench.trouble("absent"))
    monkeypatch.setenv("GRIDLOOP_EMULATE_PASSWORD", "secret")
    bench.until(lambda: "its boot is Pending" in bench.trouble("absent"))
    assert central.joined[0][0] == "bay" and not central.calls["StatusNotification"]
    del central.answers["BootNotification"]
    bench.skip(30)
    bench.until(lambda: central.readings() and not bench.troubles_now())
