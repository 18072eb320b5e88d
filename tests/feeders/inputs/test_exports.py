"""Synthetic files in the forms of utilities, portals and loggers, each with its right value.

The scenarios beside them run one day from local midnight.
"""

from pathlib import Path

import numpy as np
import pytest

from gridloop.scenario.build import build_case
from gridloop.scenario.check import read_scenario
from gridloop.scenario.inspection import inspect_sessions, inspect_trace
from support.scenarios import refusal

EXPORTS = Path(__file__).with_name("exports")
HALF_HOURS = np.arange(48) / 2


def case_of(name, keys=None):
    path = EXPORTS / f"{name}.toml"
    return build_case(read_scenario(path, keys), path)


def day_of(name, keys=None, hours=HALF_HOURS):
    case = case_of(name, keys)
    trace = case.world.solar if case.scenario.solar.trace else case.world.load
    return dict(zip(hours, trace.at(hours * 3600.0)[:, 0].round(9), strict=True))


@pytest.mark.parametrize(
    ("name", "keys", "hours"),
    [
        ("hour-ending-epw", {}, [11.5, 12, 12.5]),
        ("hour-ending-epw", {"solar.trace.stamp": "end"}, [11.5, 12, 12.5]),
        ("hour-ending-epw", {"solar.trace.day": None}, [11.5, 12, 12.5]),
        ("tmy3", {}, [11.5, 12, 12.5]),
        ("tmy3", {"solar.trace.day": "2001-06-21"}, [11.5, 12, 12.5]),
        ("start-and-end", {}, [18.5]),
        ("hour-ending", {}, [17.5]),
        ("hour-ending", {"load.trace.stamp": "instant"}, [18]),
        ("no-year", {}, [12]),
        ("zone-above", {"time.start": "2024-06-21T00:00:00+02:00"}, [12]),
        ("no-year", {"solar.trace.day": None}, [12]),
        ("zone-above", {}, [12]),
        ("register-no-unit", {}, [18, 18.5]),
        ("register-solar", {}, [12, 12.5]),
        ("register-daily", {}, [12, 12.5]),
    ],
)
def test_when_the_peak_is(name, keys, hours):
    assert [hour for hour, value in day_of(name, keys).items() if value == 1] == hours


def test_running_totals_away_from_the_peak():
    assert set(day_of("register-no-unit").values()) == {0.25, 1}
    for name in ("register-solar", "register-daily"):
        assert not any(value for hour, value in day_of(name).items() if not 5 <= hour < 18.5)


def test_two_registers_are_not_averaged():
    assert 'where = { "Register" = "Import" }' in refusal(case_of, "two-registers")
    assert day_of("two-registers", {"load.trace.where.Register": "Import"})[12] == 0
    assert day_of("two-registers", {"load.trace.where.Register": "export"})[12] == 1


def test_a_state_holds_until_the_next_change():
    minutes = np.arange(120) / 60
    mean = np.mean(list(day_of("on-change", hours=minutes).values()))
    assert mean == pytest.approx((10 * 2000 + 110 * 100) / 120 / 2000)
    joined = day_of("on-change", {"load.trace.interpolate": "linear"}, minutes)
    assert np.mean(list(joined.values())) == pytest.approx(0.485, abs=1e-3)


def test_a_unit_above_the_header_is_used():
    day = day_of("unit-above")
    assert (min(day.values()), max(day.values())) == (0.25, 1)


def test_influxdb_is_timed_by_each_row():
    assert np.ptp(list(day_of("flux").values())) == 0.75


def test_an_odd_interval_matters_only_within_the_run():
    assert day_of("last-interval-short")[4] == 1
    later = {"time.start": "2024-06-04T00:00:00Z"}
    assert "changes at 2024-06-04 23:00" in refusal(case_of, "last-interval-short", later)


CHICAGO = {"timezone": "America/Chicago", "dayfirst": False}
WHOLE_HOURS = {"samples": 5, "step_s": 3600, "absent_rows": 0}


@pytest.mark.parametrize(
    ("file", "keys", "right"),
    [
        ("flux.csv", {"column": "_value"}, {"samples": 24, "step_s": 3600, "mean": 11.25}),
        ("flux.csv", {}, {"time_columns": ["_time"], "max": 40}),
        ("unit-in-words.csv", {}, {"unit": "kWh", "unit_from": "its header"}),
        ("quality.csv", {}, {"missing": 2, "mean": 300}),
        ("quality.csv", {"missing_codes": False}, {"missing": 0, "mean": 180}),
        (
            "logger-no-header.txt",
            {"column": "8"},
            {"samples": 4, "start": "2024-06-03T12:00:00", "step_s": 60},
        ),
        ("tmy3-part-year.csv", {}, {"end": "1990-06-22T00:00:00-05:00", "absent_rows": 0}),
        ("tmy3-cp1252.csv", {}, {"samples": 24, "mean": 150, "zone_from": "the TMY3 format"}),
        ("tmy3-cp1252.csv", {"encoding": "cp1252"}, {"samples": 24, "mean": 150}),
        ("skips-three.csv", {"timezone": "America/Los_Angeles"}, WHOLE_HOURS | {"mean": 3}),
        ("hour-ending-spring.csv", CHICAGO, WHOLE_HOURS | {"mean": 12}),
        ("hour-ending-autumn.csv", CHICAGO, WHOLE_HOURS | {"mean": 12}),
        ("blocks.csv", {"column": "Delivered"}, {"samples": 4, "mean": 2, "stamp": "start"}),
        ("blocks.csv", {"column": "Received"}, {"samples": 4, "mean": 1, "unit": "kWh"}),
        ("from-to.csv", {}, {"start": "2024-06-03T00:00:00", "step_s": 3600, "mean": 2.5}),
        (
            "three-header-rows.csv",
            {"column": "Power"},
            {"samples": 4, "step_s": 300, "unit": "W", "mean": 1150},
        ),
        ("nested.json", {}, {"samples": 3, "step_s": 900, "unit": "Wh", "mean": 200}),
        ("dashboard-units.csv", {}, {"samples": 4, "unit": "W", "mean": 1000}),
        ("dashboard-units.csv", {"unit": "kW"}, {"unit": "kW", "mean": 1}),
        ("unavailable.csv", {}, {"samples": 5, "missing": 2, "mean": 200}),
        ("historian.csv", {}, {"samples": 6, "missing": 3, "mean": 4}),
        ("row-per-day.csv", {}, {"samples": 48, "step_s": 3600, "mean": 1.125, "stamp": "start"}),
    ],
)
def test_traces(file, keys, right):
    found = inspect_trace(EXPORTS / file, **keys)
    assert {key: found[key] for key in right} == right


def test_each_block_is_a_series():
    series = inspect_trace(EXPORTS / "blocks.csv")["series"]
    found = {name: (one["samples"], one["mean"]) for name, one in series.items()}
    assert found == {"Delivered (kWh)": (4, 2), "Received (kWh)": (4, 1)}


@pytest.mark.parametrize(
    ("file", "keys", "right"),
    [
        ("end-zone.csv", {}, {"mean_stay_h": 9}),
        ("end-zone.csv", {"timezone": "America/Los_Angeles"}, {"mean_stay_h": 9}),
        ("stay-minutes.csv", {}, {"mean_stay_h": 35 / 60}),
        ("script-dates.csv", {}, {"sessions": 3, "mean_stay_h": 2, "energy_kwh": 30}),
    ],
)
def test_sessions(file, keys, right):
    found = inspect_sessions(EXPORTS / file, **keys)
    assert {key: found[key] for key in right} == pytest.approx(right)


def test_a_stay_of_a_month_is_doubted():
    (note,) = inspect_sessions(EXPORTS / "swapped-dates.csv")["notes"]
    assert "row 2 stays 31 days" in note and "day and month may be swapped" in note
