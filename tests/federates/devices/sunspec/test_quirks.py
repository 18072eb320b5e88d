"""What real Modbus devices are known to do. Plain maps are in test_client.py."""

import time

import numpy as np
import pytest

import gridloop
from support.servers import wait_until
from support.sunspec import (
    COMMON,
    Device,
    after_polls,
    bench,
    bench_of,
    refusing,
    series_100,
    series_700,
    served,
)


def test_units_behind_one_port_share_one_connection(tmp_path):
    with served(Device(series_700()), Device(series_100())) as server:
        entries = {"url": f"{server.url}/1"}, {"device": "barn", "url": f"{server.url}/2"}
        with bench(tmp_path, *entries) as rig:
            assert [rig.report(row)[0] for row in (0, 1)] == [-9.8, -8]
    assert server.connections == 1


def test_a_scale_factor_that_moves_is_read_with_its_value(tmp_path):
    def rescale(*_):
        power = len(device.reads) % 3
        device[103, "W_SF"], device[103, "W"] = power, 8000 // 10**power

    device, seen = Device(series_100()), set()
    device.on_read = rescale
    with bench_of(tmp_path, device) as rig:
        wait_until(lambda: seen.add(rig.report()[0]) or len(device.reads) > 35)
    assert seen == {-8}


def test_a_write_is_scaled_by_the_factor_of_the_moment(tmp_path):
    with bench_of(tmp_path, device := Device(series_100())) as rig:
        rig.order(max_kw=6)
        wait_until(lambda: device[123, "WMaxLimPct"] == 6000 and device[123, "WMaxLim_Ena"])
        device[123, "WMaxLimPct_SF"] = 0
        rig.order(max_kw=4)
        wait_until(lambda: device[123, "WMaxLimPct"] == 40)


def test_writes_have_a_deadband_and_a_least_interval_and_are_counted(tmp_path):
    device = Device(series_700())
    with bench_of(tmp_path, device, lifetime="1h", write_interval="300ms") as rig:
        rig.order(kvar=1)
        wait_until(lambda: device[704, "VarSetEna"])
        rig.order(kvar=1.1)  # within 1% of 11 kVA
        after_polls(device, 20)
        assert rig.client.writes() == {"roof": 1}
        began = time.perf_counter()
        for kvar in np.linspace(1.3, 2.4, 12):
            rig.order(kvar=kvar)
            time.sleep(0.02)
        wait_until(lambda: device[704, "VarSet"] <= -2300)
        took_s, writes = time.perf_counter() - began, device.writes_of("VarSet")
        assert len(writes) - 1 <= 1 + took_s / 0.3 and rig.client.writes() == {"roof": len(writes)}


def test_a_steady_order_is_rewritten_once_in_each_half_of_its_lifetime(tmp_path):
    with bench_of(tmp_path, device := Device(series_700()), lifetime="1s") as rig:
        began = time.perf_counter()
        wait_until(lambda: rig.order(kvar=1) or len(device.writes_of("VarSet")) >= 4)
    times = [at for at, _ in device.writes_of("VarSet")]
    assert times[3] - began >= 3 * 0.5
    assert [value for _, value in device.writes_of("VarSetRvrtTms")][:4] == [1] * 4
    assert np.diff(times).min() < 1  # so its timer is renewed before it ends


def test_an_enable_is_toggled_for_a_device_that_needs_it(tmp_path):
    def obey_on_a_rising_edge(name, value):
        if name == "WMaxLim_Ena":
            if value > enabled[-1]:
                device[103, "W"] = device[123, "WMaxLimPct"] // 10
            enabled.append(value)

    device, enabled = Device(series_100()), [0]
    device[103, "VAr"], device.on_write = 0, obey_on_a_rising_edge
    with bench_of(tmp_path, device, settling_time="100ms") as rig:
        for kw in (6, 3):
            rig.order(max_kw=kw)
            wait_until(lambda kw=kw: rig.report()[0] == -kw)
        wait_until(lambda: not rig.troubles())


@pytest.mark.parametrize("silently", [False, True])
def test_writes_that_are_locked_raise_an_alarm_that_outlasts_the_order(tmp_path, silently):
    device = Device(series_100())
    device.write = (lambda *_: None) if silently else refusing(2)
    with bench_of(tmp_path, device) as rig:
        rig.order(max_kw=6)
        assert "may be locked in its menu" in rig.alarm("refused")
        assert rig.report()[0] == -8
        rig.order(fallback=True)
        after_polls(device, 16)
        assert "refused" in rig.troubles()


def test_a_device_that_accepts_and_does_the_opposite_is_disobedient(tmp_path):
    with bench_of(tmp_path, Device(series_100()), settling_time="50ms") as rig:
        rig.order(kvar=1)
        assert rig.alarm("disobedient") == (
            "roof accepted its vars but draws -1.0 kvar, not 1.0. It may need `flip_kvar`"
        )


@pytest.mark.parametrize(
    ("how", "kind"),
    [("exception", "asleep"), ("placeholder", "asleep"), ("state", "asleep"), ("0", "nonsense")],
)
def test_night_answers_and_frames_of_zeros_are_no_readings(tmp_path, how, kind):
    with bench_of(tmp_path, device := Device(series_100()), timeout="300ms") as rig:
        rig.report()
        by_day, words, seen = device.on_read, dict(device.words), set()
        first = device.points[103, "A"][0]
        if how == "exception":
            device.on_read = refusing(4)
        elif how == "0":
            device.on_read = lambda at, count: [0] * count if first <= at < first + 40 else None
        elif how == "state":
            device[103, "St"], device[103, "W"] = 2, 0
        else:
            device[103, "W"] = None

        def named():
            seen.update(np.nan_to_num(rig.client.reports(time.perf_counter())[:, 0], nan=1))
            return kind in rig.troubles() and 1 in seen

        wait_until(named)
        assert seen <= {-8, 1}
        device.on_read, device.words = by_day, words
        assert rig.report()[0] == -8
        wait_until(lambda: not rig.troubles())


@pytest.mark.parametrize(("model", "flip"), [(203, False), (201, True), (213, False)])
def test_a_meter_may_count_either_way(tmp_path, model, flip):
    meter = Device([COMMON, {"ID": model, "W": 4200, "W_SF": 0, "VAR": 300, "VAR_SF": 0}])
    with served(meter) as server:
        entry = {"device": "main", "meter_at": "head", "url": server.url, "flip_kw": flip}
        with bench(tmp_path, entry, feeder={"plant": "field"}) as rig:
            assert rig.report()[:2] == [-4.2 if flip else 4.2, 0.3]


def test_a_rating_for_absorption_may_be_signed_or_not(tmp_path):
    newer = Device(series_700())
    newer[702, "VarMaxAbsRtg"] = 5000
    with served(older := Device(series_100()), newer) as server:
        for unit in (1, 2):
            assert gridloop.inspect_device(f"{server.url}/{unit}")["ratings"]["absorbed_kvar"] == 5
        with bench(tmp_path, {"url": server.url}) as rig:
            rig.order(kvar=2)
            wait_until(lambda: older[123, "VArPct_Ena"])
            assert (older[123, "VArMaxPct"], older[123, "VArPct_Mod"]) == (-400, 2)


@pytest.mark.parametrize("end", [[0, 0], []], ids=["zero", "error"])
def test_a_chain_may_end_badly_and_have_a_short_model_1_and_a_makers_own(tmp_path, end):
    short, unknown = [1, 65, *[0] * 65], [64999, 3, 1, 2, 3]
    with bench_of(tmp_path, Device([short, unknown, *series_100()[1:]], end=end)) as rig:
        assert rig.report()[0] == -8


def test_without_ratings_those_of_the_scenario_count(tmp_path):
    device = Device([model for model in series_100() if model["ID"] != 120])
    with bench_of(tmp_path, device) as rig:
        rig.order(max_kw=2.5)
        wait_until(lambda: device[123, "WMaxLimPct"] == 2500)


def test_a_device_that_refuses_long_reads_gets_short_ones(tmp_path):
    device = Device(series_700())
    device.on_read = lambda _, count: refusing(3)() if count > 60 else None
    with bench_of(tmp_path, device) as rig:
        assert rig.report()[0] == -9.8
