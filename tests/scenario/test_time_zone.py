"""`time.zone`: the local clock of tariffs, forecasts and tables, in a run and in its replay."""

from datetime import UTC, datetime, timedelta
from zoneinfo import ZoneInfo

import numpy as np
import pytest

import gridloop
from gridloop.scenario.build import timeline_of
from gridloop.scenario.check import read_scenario
from gridloop_controller.forecast.usual_day import clear_sky
from gridloop_controller.loads.settings import NetworkSettings, Price
from gridloop_controller.loads.tariff import Tariff
from gridloop_feeders.model.timeline import Timeline
from support.loop import assert_same_numbers, lab

BERLIN = {"time.zone": "Europe/Berlin"}


def timeline(folder, keys):
    return timeline_of(read_scenario(path := lab(folder), keys), path)


@pytest.mark.parametrize("zone", ["Europe/Berlin", "America/St_Johns", "Australia/Lord_Howe"])
def test_the_local_clock_is_the_standard_librarys_all_year(zone):
    start = datetime.fromisoformat("2025-01-01T05:07:11+00:00").astimezone(ZoneInfo(zone))
    line = Timeline(datetime.fromisoformat(start.isoformat()), 1, None, ZoneInfo(zone))
    time_s = np.random.default_rng(0).integers(365 * 86400, size=2000).astype(float)
    local = [datetime.fromtimestamp(start.timestamp() + s, ZoneInfo(zone)) for s in time_s]
    assert (line.clock_s(time_s) % 86400).tolist() == [
        moment.hour * 3600 + moment.minute * 60 + moment.second for moment in local
    ]


def test_a_tariff_follows_the_change_of_the_clocks(tmp_path):
    line = timeline(tmp_path, BERLIN | {"time.start": "2025-03-29T00:00:00"})
    tariff = Tariff(NetworkSettings(tariff=(Price(0, 1), Price(16, 5))), line)
    prices = tariff.per_kwh(np.arange(72) * 3600.0)
    assert (np.flatnonzero(np.diff(prices) > 0) + 1).tolist() == [16, 24 + 15, 48 + 15]


def test_the_clear_sky_peaks_at_noon_standard_time(tmp_path):
    line = timeline(tmp_path, BERLIN | {"time.start": "2025-06-03T00:00:00+02:00"})
    assert clear_sky(line, np.arange(24) * 3600.0, None, None).argmax() == 13


def test_a_start_with_a_named_zone_replays_the_same(tmp_path):
    start = datetime(2025, 6, 3, 12, tzinfo=ZoneInfo("Europe/Berlin"))
    named = gridloop.run(lab(tmp_path), tmp_path / "named", {"time.start": start}, direct=True)
    assert_same_numbers(gridloop.replay(named.folder, tmp_path / "again"), named)
    offset = gridloop.run(lab(tmp_path), tmp_path / "offset", direct=True)
    assert named.table("plan")["forecast_kw"] != offset.table("plan")["forecast_kw"]


def test_tables_keep_true_instants_across_a_change(tmp_path):
    start = datetime(2025, 3, 30, 1, 58, tzinfo=ZoneInfo("Europe/Berlin"))
    keys = {"time.start": start, "time.duration": "4min", "ev.sessions": None}
    times = gridloop.run(lab(tmp_path), tmp_path / "run", keys, direct=True).table("head")["time"]
    assert [f"{t:%H:%M}" for t in times.to_pylist()] == ["01:58", "01:59", "03:00", "03:01"]


def test_a_run_can_start_now(tmp_path):
    line = timeline(tmp_path, {"time.start": "now", "time.zone": "Asia/Kolkata"})
    assert abs(line.start - datetime.now(UTC)) < timedelta(minutes=5)
    assert line.start.utcoffset() == timedelta(hours=5.5)


@pytest.mark.parametrize(
    ("keys", "text"),
    [
        ({"time.zone": "Europe/Berlim"}, 'Did you mean "Europe/Berlin"'),
        (BERLIN | {"time.start": "2025-03-30T02:30:00"}, "Add its UTC offset"),
        (BERLIN | {"time.start": "2025-10-26T02:30:00"}, "Add its UTC offset"),
    ],
)
def test_a_doubtful_start_is_refused(tmp_path, keys, text):
    with pytest.raises(gridloop.InputError, match=text):
        timeline(tmp_path, keys)
