"""The Modbus client, against maps that pysunspec2 lays out and encodes."""

import struct
import time

import numpy as np
import pytest
from pytest import approx

import gridloop
from gridloop_feeders.model.curves import InverterCurves
from support.servers import wait_until
from support.sunspec import (
    COMMON,
    Device,
    after_polls,
    bench,
    bench_of,
    file_1547,
    refusing,
    series_100,
    series_700,
    served,
)

OWN_CURVE = InverterCurves.own(np.ones(2))


def test_inspection_reads_pysunspec2s_device_file_and_writes_nothing():
    with served(device := Device(file_1547())) as server:
        found = gridloop.inspect_device(f"{server.url}/1")
    assert (found["kind"], found["manufacturer"]) == ("inverter", "SunSpecTest")
    assert found["models"] == [1, *range(701, 714)]
    assert found["ratings"] == {"kw": 10, "kva": 10, "supplied_kvar": 2.5, "nominal_v": 240}
    assert (found["readings"]["kw"], found["readings"]["kvar"]) == (-9.8, -0.2)
    assert found["controls"] == {"volt_var": "705 volt-var curve"}
    assert device.written == []


@pytest.mark.parametrize("model", [101, 102, 103, 111, 113])
@pytest.mark.parametrize("base", [40000, 0, 50000])
def test_older_inverters_are_found_and_scaled(tmp_path, model, base):
    with bench_of(tmp_path, Device(series_100(model), base)) as rig:
        assert rig.report()[:2] == [-8, -1]
        assert rig.client.volts(time.perf_counter()) == approx([244.8])


def test_the_700_series_gets_timer_value_and_enable_in_turn_and_is_disabled_on_exit(tmp_path):
    with bench_of(tmp_path, device := Device(series_700())) as rig:
        rig.order(kvar=1.5, max_kw=6)
        wait_until(lambda: device[704, "VarSetEna"] and device[704, "WMaxLimPctEna"])
        names = [name for _, name, _ in device.written]
        for name, raw in (("WMaxLimPct", 600), ("VarSet", -1500)):
            assert names.index(f"{name}RvrtTms") < names.index(name) < names.index(f"{name}Ena")
            assert [device[704, name + end] for end in ("", "RvrtTms", "EnaRvrt")] == [raw, 5, 0]
        assert device[704, "VarSetMod"] == 4
    assert (device[704, "VarSetEna"], device[704, "WMaxLimPctEna"]) == (0, 0)


def test_an_order_is_withdrawn_when_it_expires_and_in_the_safe_state(tmp_path):
    with bench_of(tmp_path, device := Device(series_700())) as rig:
        for ending in ({"valid_s": 0.05}, {"fallback": True}):
            rig.order(max_kw=6)
            wait_until(lambda: device[704, "WMaxLimPctEna"])
            rig.order(max_kw=6, **ending)
            wait_until(lambda: not device[704, "WMaxLimPctEna"])


def test_a_limit_over_the_rating_is_no_limit_and_vars_keep_within_theirs(tmp_path):
    with bench_of(tmp_path, device := Device(series_700())) as rig:
        rig.order(max_kw=10.6, kvar=-4)
        wait_until(lambda: device[704, "VarSetEna"])
        assert device[704, "VarSet"] == 2500 and not device.writes_of("WMaxLimPct")


def test_a_curve_is_adopted_in_705_and_the_devices_own_is_kept_to_go_back_to(tmp_path):
    def points(curve):
        return [device[705, f"Crv{curve}.Pt{n}.{of}"] for n in (1, 2, 3, 4) for of in ("V", "Var")]

    device = Device(series_700())
    device.on_write = lambda name, _: device.__setitem__((705, "AdptCrvRslt"), 1)
    with bench_of(tmp_path, device, curves=True) as rig:
        rig.order(curves=OWN_CURVE)
        wait_until(lambda: device.writes_of("Ena"))
        assert points(2) == [9200, 10000, 9800, 0, 10200, 0, 10800, -10000]  # category B, clipped
        assert points(3) == points(1) and device[705, "Crv2.DeptRef"] == 1
        assert [device[705, name] for name in ("AdptCrvReq", "RvrtCrv", "RvrtTms")] == [2, 3, 5]
    assert [device[705, name] for name in ("AdptCrvReq", "RvrtTms", "Ena")] == [3, 0, 1]


def test_a_curve_goes_into_a_free_place_of_126(tmp_path):
    with bench_of(tmp_path, device := Device(series_100()), curves=True) as rig:
        rig.order(curves=OWN_CURVE)
        wait_until(lambda: device[126, "ActCrv"] == 2)
        held = [device[126, f"curve2.{name}"] for name in ("DeptRef", "V1", "VAr1", "V4", "VAr4")]
        assert held == [2, 920, 100, 1080, -97]  # 44% of 11 kVA, of the 4 and 5 kvar that it has
    assert (device[126, "ActCrv"], device[126, "ModEna"], device[126, "RvrtTms"]) == (1, 1, 0)


def test_a_battery_of_the_700_series_takes_watts_and_gives_its_charge(tmp_path):
    store = {"ID": 713, "WHRtg": 2000, "WH_SF": 1, "SoC": 455, "Pct_SF": -1}
    with bench_of(tmp_path, device := Device([*series_700(), store]), device="store") as rig:
        assert rig.report()[3] == approx(9.1)
        rig.order(kw=4)
        wait_until(lambda: device[704, "WSetEna"])
        assert [device[704, name] for name in ("WSet", "WSetMod", "WSetRvrtTms")] == [-4000, 1, 5]


def test_a_hybrids_battery_is_read_in_802_and_gets_its_own_settings_back_after_an_absence(tmp_path):
    storage = {"ID": 124, "WChaMax": 5000, "WChaMax_SF": 0, "InOutWRte_SF": 0, "StorCtl_Mod": 0}
    storage |= {"InWRte": 100, "OutWRte": 80, "ChaGriSet": 0, "InOutWRte_RvrtTms": 0}
    bank = {"ID": 802, "W": -2000, "W_SF": 0, "SoC": 50, "SoC_SF": 0, "WHRtg": 160, "WHRtg_SF": 2}
    device, names = Device([*series_100(), storage, bank]), ("InWRte", "OutWRte", "ChaGriSet")

    with bench_of(tmp_path, device, device="store", timeout="300ms") as rig:
        assert rig.report()[::3] == [2, 8]
        rig.order(kw=2)
        wait_until(lambda: device[124, "StorCtl_Mod"] == 3)
        assert [device[124, name] for name in names] == [40, -40, 1]
        answering, device.on_read = device.on_read, refusing(4)
        rig.alarm("asleep")
        device.on_read, device[124, "StorCtl_Mod"] = answering, 0
        wait_until(lambda: device[124, "StorCtl_Mod"] == 3)
    assert [device[124, name] for name in (*names, "StorCtl_Mod")] == [100, 80, 0, 0]


def test_each_sign_can_be_flipped(tmp_path):
    with bench_of(tmp_path, device := Device(series_700()), flip_kvar=True) as rig:
        assert rig.report()[:2] == [-9.8, 0.2]
        rig.order(kvar=1.5)
        wait_until(lambda: device[704, "VarSet"] == 1500)


def test_a_silent_device_is_named_and_holds_up_no_other(tmp_path):
    mute, good = Device(series_700()), Device(series_700())
    mute.on_read = refusing()
    with served(mute) as one, served(good) as other:
        entries = {"url": one.url, "timeout": "1h"}, {"device": "barn", "url": other.url}
        with bench(tmp_path, *entries) as rig:
            rig.order(kvar=1)
            wait_until(lambda: good[704, "VarSetEna"] and len(good.reads) > 40)
            assert len(mute.reads) == 1
        with bench(tmp_path, {"url": one.url, "timeout": "50ms"}) as rig:
            assert rig.alarm("absent").startswith("roof gives no valid answer within 0.05 s")


def test_a_slow_device_is_named(tmp_path, monkeypatch):
    monkeypatch.setattr("gridloop_federates.devices.sunspec.driver._SLOW_S", 0.03)
    with bench_of(tmp_path, device := Device(series_700())) as rig:
        rig.report()
        device.on_read = lambda *_: time.sleep(0.06)
        assert rig.alarm("slow").startswith("roof takes")


@pytest.mark.parametrize(
    ("device", "kind", "words"),
    [
        (Device(registers={40000: 1, 40001: 2}), "nonsense", "has no SunSpec map"),
        (Device([COMMON]), "nonsense", "has no model that measures"),
        (None, "absent", "is not found as unit 1"),
    ],
)
def test_the_wrong_device_or_unit_is_named(tmp_path, device, kind, words):
    with bench_of(tmp_path, device) as rig:
        assert f"roof {words}" in rig.alarm(kind)


def test_a_device_with_no_timer_is_unsafe(tmp_path):
    device = Device(series_700())
    device.on_write = lambda *_: device.__setitem__((704, "VarSetRvrtTms"), None)
    with bench_of(tmp_path, device) as rig:
        rig.order(kvar=1)
        assert "would outlast a crash" in rig.alarm("unsafe")


def test_what_a_device_cannot_be_told_stays_an_alarm_once_it_is_planned_around(tmp_path):
    with bench_of(tmp_path, device := Device(file_1547())) as rig:
        rig.order(kvar=1)
        assert "no point through which to set its vars" in rig.alarm("refused")
        rig.order(kvar=0)
        after_polls(device, 4)
        assert "refused" in rig.troubles()


def test_random_registers_never_stop_the_client_or_give_a_reading_unnamed(tmp_path):
    rng, devices = np.random.default_rng(0), []
    for _ in range(12):
        devices.append(device := Device(series_700() if rng.random() < 0.5 else series_100()))
        for address in rng.choice(list(device.words)[2:], 60).tolist():
            device.words[address] = int(rng.choice([0, 0x8000, 0xFFFF, rng.integers(0x10000)]))
    for pair in zip(devices[::2], devices[1::2], strict=True):
        with served(*pair) as server:
            entries = {"url": f"{server.url}/1"}, {"device": "barn", "url": f"{server.url}/2"}
            with bench(tmp_path, *entries) as rig:
                rig.order(kvar=1, max_kw=5)
                wait_until(lambda rig=rig: not rig.client.awaited(time.perf_counter()))
                assert not any("cannot be understood" in text for text in rig.troubles().values())


def test_plain_registers_take_word_order_address_base_and_a_largest_read(tmp_path):
    high, low = struct.unpack(">2H", struct.pack(">i", 70_000))
    volts = struct.unpack(">2H", struct.pack(">f", 241.5))[::-1]
    device = Device(registers=dict(enumerate([low, high, *volts, 0xFFF6, 1000, 0, 0])))
    registers = {
        "kw": {"address": 40001, "type": "int32", "unit": "W", "scale": 0.1},
        "voltage": {"address": 40003, "type": "float32", "unit": "V"},
        "kvar": {"address": 40005, "unit": "kvar", "scale": 0.1},
        "set_max_kw": {"address": 40006, "type": "uint16", "unit": "%", "scale": 0.1},
        "enable": {"address": 40007},
        "timer": {"address": 40008, "unit": "s"},
    }
    keys = {"word_order": "little", "address_base": 40001, "largest_read": 4}
    with bench_of(tmp_path, device, registers=registers, **keys) as rig:
        assert rig.report()[:2] == approx([-7, 1])
        assert rig.client.volts(time.perf_counter()) == approx([241.5])
        rig.order(max_kw=2.5)
        wait_until(lambda: device.words[6])
        assert [(at, value) for _, at, value in device.written][:3] == [(7, 5), (5, 250), (6, 1)]
    assert (device.words[5], device.words[6]) == (1000, 0)
    assert max(count for _, count in device.reads) == 4


def test_readings_go_on_during_a_long_write(tmp_path):
    def adopt_once_it_is_read_again(address, _):
        if device.points[701, "ID"][0] <= address < device.points[702, "ID"][0]:
            device[705, "AdptCrvRslt"] = 1

    device = Device(series_700())
    device.on_read = adopt_once_it_is_read_again
    device.on_write = lambda *_: device.__setitem__((705, "AdptCrvRslt"), 0)
    with bench_of(tmp_path, device, curves=True) as rig:
        rig.order(curves=OWN_CURVE)
        wait_until(lambda: device.writes_of("Ena"))
