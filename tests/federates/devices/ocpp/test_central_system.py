"""The central system, against chargers of `ocpp-rpc` that behave."""

import math
import subprocess

import numpy as np
import pytest
from websockets.exceptions import InvalidStatus
from websockets.sync.client import connect

from gridloop_federates.devices.ocpp import central_system
from gridloop_feeders.base.errors import InputError, RunError
from gridloop_feeders.base.sections import Duration
from support.ocpp import SILENCE, Charger, Refused, stamp


def plans(charger):
    return [profile for profile in charger.accepted if profile["purpose"] == "TxProfile"]


def test_a_stay_from_plug_to_plug(charging, version):
    bench, charger = charging(version, energy_kwh=12, stay=Duration(7200))
    cars = bench.plant.cars
    assert (cars.energy_kwh[0], cars.departure_s[0]) == (12, pytest.approx(7200))
    assert cars.min_kw[0] == pytest.approx(6 * 0.69)
    bench.order_kw = 7.0
    bench.until(lambda: charger.limit() == 10.1)  # 7000 W / 690 V is 10.14 A
    charger.meter(kw=6.9, volts=232)
    bench.until(lambda: bench.kw == pytest.approx(6.9))
    assert bench.protocol.volts(0)[0] == 232 and not bench.troubles_now()
    assert charger.keys["MeterValueSampleInterval" if charger.old else "TxUpdatedInterval"] == "10"
    charger.unplug()
    bench.until(lambda: not len(bench.plant.cars) and bench.kw == 0)
    assert [stay.requested_kwh for stay in bench.plant.take_finished()] == [12]


def test_an_expired_plan_leaves_the_deadline_rate_and_a_new_car_the_default(charging, version):
    bench, charger = charging(version, lifetime_s=20.5, energy_kwh=12, stay=Duration(7200))
    bench.order_kw = 11.0
    bench.until(lambda: charger.limit() == 15.9 and len(charger.held) == 2)
    assert [charger.limit(after_s) for after_s in (19, 20.5, 1e5)] == [15.9, 8.6, 8.6]  # 6 kW
    charger.unplug()
    assert charger.limit(1e5) == 8.6


def test_the_users_fallback_and_the_safe_state(charging):
    bench, charger = charging(fallback_kw=5.0)
    bench.order_kw = 11.0
    bench.until(lambda: charger.limit() == 15.9)
    assert [charger.limit(after_s) for after_s in (59, 60)] == [15.9, 7.2]
    bench.safe_state = True
    bench.until(lambda: charger.limit() == 7.2)


def test_a_clean_end_puts_the_car_on_its_fallback_at_once(charging, monkeypatch):
    monkeypatch.setattr(central_system, "_HANDING_BACK_S", 1.5)
    bench, charger = charging(lifetime_s=3600)
    bench.order_kw = 0.0
    bench.until(lambda: charger.limit() == 0)
    bench.protocol.close()
    assert charger.limit() == 6


def test_a_steady_order_is_rewritten_once_in_half_a_lifetime_and_never_lapses(charging, version):
    bench, charger = charging(version, lifetime_s=20)
    bench.order_kw = 7.0
    bench.until(lambda: plans(charger))
    for second in range(2, 42, 2):
        bench.order_kw = 7.0 + 0.05 * (second % 4)  # within the deadband
        bench.skip(2)
        bench.until(lambda second=second: len(plans(charger)) > second // 10)
        assert 10.1 <= charger.limit() <= 10.3
    np.testing.assert_allclose(np.diff([plan["at_s"] for plan in plans(charger)]), [10] * 4)
    bench.until(lambda: bench.protocol.writes() == {"bay": 6})  # with the default profile


def test_a_cut_goes_at_once_and_a_rise_waits_for_the_least_interval(charging):
    bench, charger = charging()
    for bench.order_kw, amps in ((9.0, 13.0), (5.0, 7.2)):
        bench.until(lambda amps=amps: charger.limit() == amps)
    bench.order_kw = 9.0
    bench.skip(4)
    assert charger.limit() == 7.2
    bench.skip(1)
    bench.until(lambda: charger.limit() == 13.0)


def test_a_car_that_states_its_needs_is_believed(charging, clock):
    bench, charger = charging("2.0.1")
    ac = {"energyAmount": 31_000, "evMinCurrent": 6, "evMaxCurrent": 16, "evMaxVoltage": 400}
    needs = {"requestedEnergyTransfer": "AC_single_phase", "acChargingParameters": ac}
    needs["departureTime"] = stamp(clock.time() + 36_000)
    charger.call("NotifyEVChargingNeeds", evseId=1, chargingNeeds=needs)
    bench.until(lambda: bench.plant.cars.min_kw[0] == pytest.approx(1.38))
    cars = bench.plant.cars
    np.testing.assert_allclose([cars.energy_kwh, cars.max_kw], [[31], [3.68]])
    assert cars.departure_s[0] == pytest.approx(36_000, abs=0.01)
    assert not bench.plant.take_finished() and bench.plant.requested_kwh == 31


def test_in_shadow_nothing_is_written(charging, version):
    bench, charger = charging(version, terms={"shadow": True})
    bench.order_kw = 7.0
    charger.meter(kw=11)
    bench.skip(5)
    bench.until(lambda: bench.kw == 11)
    bench.protocol.close()
    asked = {method for method, calls in charger.calls.items() if calls}
    assert asked == {"GetConfiguration" if charger.old else "GetVariables", "TriggerMessage"}


def test_a_session_outlives_a_restart_with_the_energy_drawn_meanwhile(
    charging, central, clock, tmp_path, version
):
    kept = {"terms": {"state_folder": tmp_path}, "energy_kwh": 30}
    first, charger = charging(version, **kept)
    charger.meter(kw=7, kwh=100)
    first.until(lambda: first.kw == 7)
    first.protocol.close()
    clock.elapsed_s += 1800
    second = central(**kept)
    second.order_kw = 5.0
    charger.connect(second.url, boot=False).meter(kw=8, kwh=104)
    second.until(lambda: charger.limit() == 7.2)  # accepted only with its transaction's id
    assert second.plant.remaining_kwh[0] == pytest.approx(26)
    assert second.plant.cars.departure_s[0] == pytest.approx(8 * 3600 - 1800, abs=0.01)


def test_an_absent_charger_is_named_with_the_stranger_that_came_instead(central, node, clock):
    bench = central()
    with pytest.raises(Refused, match="404"):
        Charger(node, "1.6", clock).connect(bench.url, "Bay-1")
    bench.skip(4)
    assert not bench.troubles_now()
    bench.skip(2)
    assert math.isnan(bench.kw)
    assert bench.trouble("absent") == (
        f"bay is not connected to {bench.url}/bay-1; an unknown 'Bay-1' was turned away"
    )
    Charger(node, "1.6", clock).connect(f"{bench.url}/any/path")
    bench.until(lambda: not bench.troubles_now() and bench.kw == 0)


def test_a_charger_that_does_not_answer_is_slow_and_still_read(central, node, clock):
    bench, charger = central(), Charger(node, "1.6", clock)
    charger.answers["GetConfiguration"] = lambda params: SILENCE
    charger.connect(bench.url).wait_for("GetConfiguration")
    charger.plug_in()
    bench.skip(6)
    charger.meter(kw=4)
    bench.until(lambda: bench.kw == 4)
    assert bench.trouble("slow") == "bay is connected, but does not answer"


def test_a_reading_lasts_three_intervals_or_three_of_the_chargers_own(charging):
    bench, charger = charging()
    charger.meter(kw=7)
    bench.skip(29)
    assert bench.kw == 7
    bench.skip(31)
    assert math.isnan(bench.kw) and "sends no meter values" in bench.trouble("slow")
    charger.meter(kw=7)
    bench.skip(60)
    assert bench.kw == 7


def test_a_fault_and_a_car_at_an_unlisted_connector_are_named(charging):
    bench, charger = charging()
    charger.status("Faulted", "GroundFailure")
    charger.plug_in(connector=2)
    bench.until(lambda: "ocpp://bay-1/2" in bench.trouble("unsafe"))
    assert bench.trouble("asleep") == "bay reports a fault: GroundFailure"


def test_passwords_and_tls(central, node, clock, program, tmp_path, monkeypatch, version):
    files = {"cert_file": tmp_path / "cert.pem", "key_file": tmp_path / "key.pem"}
    words = "req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -subj /CN=test"
    words += " -addext subjectAltName=IP:127.0.0.1 -out cert.pem -keyout key.pem"
    subprocess.run(
        [program("openssl"), *words.split()], cwd=tmp_path, check=True, capture_output=True
    )
    monkeypatch.setenv("GRIDLOOP_OCPP_PASSWORD", "for the others")
    monkeypatch.setenv("GRIDLOOP_OCPP_PASSWORD_BAY_1", "its: own")
    bench, charger = central(**files), Charger(node, version, clock)
    for password, reason in ((None, "gave no password"), ("for the others", "password is wrong")):
        with pytest.raises(Refused, match="401"):
            charger.connect(bench.url, password=password, ca=str(files["cert_file"]))
        bench.until(lambda reason=reason: reason in bench.trouble("absent"))
    charger.connect(bench.url, password="its: own", ca=str(files["cert_file"]))
    assert bench.url.startswith("wss://")


def test_it_does_not_start_beyond_loopback_with_no_password_or_on_a_busy_port(central, monkeypatch):
    monkeypatch.setattr("gridloop_federates.devices.ocpp.server.serve", None)  # nothing may listen
    with pytest.raises(InputError, match="Set GRIDLOOP_OCPP_PASSWORD_BAY_1"):
        central(listen="0.0.0.0:9000")
    monkeypatch.undo()
    with pytest.raises(RunError, match=r"cannot listen(.|\n)*ocpp\.listen"):
        central(port=central().port)


@pytest.mark.parametrize(
    ("options", "outcome"),
    [
        ({"subprotocols": ["ocpp2.1", "ocpp2.0.1", "ocpp1.6"]}, "ocpp2.0.1"),
        ({}, None),
        ({"subprotocols": ["ocpp1.5"]}, 400),
        ({"origin": "https://example.org"}, 403),
        ({"origin": "file://"}, None),
    ],
)
def test_the_handshake(central, options, outcome):
    try:
        with connect(f"{central().url}/bay%2D1?x=1", proxy=None, **options) as socket:
            assert socket.subprotocol == outcome
    except InvalidStatus as refusal:
        assert refusal.response.status_code == outcome
