"""`gridloop inspect device ocpp://…`, against chargers of `ocpp-rpc`."""

import json
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress

import pytest
from typer.testing import CliRunner

import gridloop
from gridloop.cli.app import app
from gridloop_federates.transport.ports import free_block
from gridloop_feeders.base.errors import InputError, RunError
from support.ocpp import Charger, Refused
from support.servers import wait_until

QUESTIONS = {"GetConfiguration", "GetVariables", "GetCompositeSchedule", "TriggerMessage"}


@pytest.fixture(autouse=True)
def patient(monkeypatch):
    monkeypatch.setattr("gridloop_federates.devices.ocpp.inspection._TRIGGERED_S", 60)


@contextmanager
def listening(inspect):
    """Yield the URL to connect to, and the future result of `inspect(listen)`."""
    listen = f"127.0.0.1:{free_block()}"
    with ThreadPoolExecutor(1) as thread:
        yield f"ws://{listen}", thread.submit(inspect, listen)


def test_it_says_what_a_charger_is_and_changes_nothing(node, version):
    keys = {"SupportedFeatureProfiles": "Core,SmartCharging", "ChargingScheduleMaxPeriods": "5"}
    if version != "1.6":
        keys = {"Enabled": "true", "PeriodsPerSchedule": "5", "Power": "22000"}
    charger = Charger(node, version, **keys)
    rates = {"chargingRateUnit": "A", "chargingSchedulePeriod": [{"startPeriod": 0, "limit": 10}]}
    whole = rates | {"evseId": 1, "duration": 60, "scheduleStart": "2025-06-03T12:00:00Z"}
    schedule = {"chargingSchedule": rates} if charger.old else {"schedule": whole}
    charger.answers["GetCompositeSchedule"] = lambda params: {"status": "Accepted"} | schedule

    def inspect(listen):
        words = ["inspect", "device", "ocpp://bay-1/1", "--listen", listen, "--json"]
        return json.loads(CliRunner().invoke(app, words).stdout)

    with listening(inspect) as (url, found):
        charger.connect_when_up(url).plug_in()
        charger.meter(kw=6.9, amps=(10, 10, 10), volts=231)
        found = found.result()
    assert (found["protocol"], found["manufacturer"]) == (f"OCPP {version}", "Acme")
    assert found["ratings"] == ({} if charger.old else {"max_kw": 22})
    assert found["readings"] == {
        "in_transaction": True,
        "kw": 6.9,
        "to_neutral_v": 231,
        "phases_in_use": 3,
        "limit_amps": 10,
    }
    assert found["controls"] == {"kw": "SetChargingProfile", "units": "A", "most_periods": 5}
    assert {method for method, calls in charger.calls.items() if calls} <= QUESTIONS


def test_one_with_no_smart_charging_is_said_to_be_read_only(node):
    charger = Charger(node, "1.6", units="", SupportedFeatureProfiles="Core")
    with listening(lambda at: gridloop.inspect_device("ocpp://bay-1", listen=at)) as (url, found):
        charger.connect_when_up(url).plug_in()
        charger.meter(kw=0)
        assert not found.result()["controls"] and "not steered" in found.result()["notes"][0]


def test_a_charger_of_another_name_is_named(node):
    def inspect(listen):
        return gridloop.inspect_device("ocpp://bay-1", listen=listen, timeout_s=2)

    with listening(inspect) as (url, found):

        def over():
            with suppress(Refused):
                Charger(node, "1.6").connect(url, "CP_7")
            return found.done()

        wait_until(over)
        with pytest.raises(RunError, match="only 'CP_7' came"):
            found.result()


@pytest.mark.parametrize(
    ("url", "options", "remedy"),
    [
        ("ocpp://bay-1/0", {}, "Number the connectors from 1"),
        ("ocpp://bay-1", {"listen": "9000"}, "host:port"),
        ("sunspec://127.0.0.1:1/1", {"listen": "127.0.0.1:1"}, "Leave it out"),
    ],
)
def test_bad_input(url, options, remedy):
    with pytest.raises(InputError, match=remedy):
        gridloop.inspect_device(url, **options)
