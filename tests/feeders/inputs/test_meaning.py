"""What a value stands for, in other files of the kinds in `exports`. All values are synthetic."""

import json
from datetime import date, timedelta

import numpy as np
import pandas as pd
import pytest

from gridloop.scenario.build import build_case
from gridloop.scenario.check import read_scenario
from gridloop.scenario.inspection import inspect_sessions, inspect_trace
from support.scenarios import case_in, refusal, write

ZONE = "Europe/Berlin"
DAY = pd.date_range("2021-06-15", periods=24, freq="h")
HOUR = pd.Timedelta("1h")
KW = np.array([3, 2, 2, 2, 3, 4, 6, 8, 7, 5, 5, 6, 7, 5, 4, 5, 7, 9, 12, 10, 8, 6, 5, 4.0])
MIDDLES_S = (np.arange(24) + 0.5) * 3600


def rows(header, line, values=KW, times=DAY):
    return "\n".join([header, *(line(t, v) for t, v in zip(times, values, strict=True))]) + "\n"


def series(header, values, step="1h", first="2021-06-15T00:00+02:00"):
    times = pd.date_range(first, periods=len(values), freq=step)
    return rows(header, lambda t, v: f"{t.isoformat()},{v}", values, times)


def case_of(folder, content, duration="24h", **keys):
    keys = {"file": "a.csv", "normalize": 1, **keys}
    keys = {f"load.trace.{key}": value for key, value in keys.items()}
    return case_in(folder, keys | {"time.duration": duration}, a_csv=content)


def kw_at(folder, content, times_s=MIDDLES_S, **keys):
    return case_of(folder, content, **keys).world.load.at(np.asarray(times_s, float))[:, 0]


def seen(folder, content, **keys):
    return inspect_trace(write(folder, "a.csv", content), **keys)


def across(names, front="Date", first="2021-06-15"):
    return f"{front},{','.join(names)}\n{first},{','.join(map(str, KW))}\n"


INTERVALS = {
    "HE": rows("Date,HE,MW", lambda t, v: f"{t:%m/%d/%Y},{t.hour + 1},{v}"),
    "HE with a prefix": rows("Date,Hour,MW", lambda t, v: f"{t:%F},HE{t.hour + 1:02},{v}"),
    "hours to 24": rows("Date,Hour,MW", lambda t, v: f"{t:%F},{t.hour + 1},{v}"),
    "midnight beside hours": rows(
        "Date,Hr_End,MW", lambda t, v: f"{t:%F} 00:00:00,{t.hour + 1},{v}"
    ),
    "clock to 24:00": rows("Date,Time,kW", lambda t, v: f"{t:%F},{t.hour + 1:02}:00,{v}"),
    "periods": rows("Date,Period,kW", lambda t, v: f"{t:%F},{t.hour + 1},{v}"),
    "interval end": rows("IntervalEnd,kW", lambda t, v: f"{t + HOUR},{v}"),
    "hour beginning": rows("datetime_beginning,mw", lambda t, v: f"{t},{v}"),
    "end before start": rows("To,From,kWh", lambda t, v: f"{t + HOUR},{t},{v}"),
    "end at :59": rows("Date,End,Start,kWh", lambda t, v: f"{t:%F,%H:59,%R},{v}"),
    "day numbers": rows("Date,HE,kW", lambda t, v: f"44362,{t.hour + 1:.2E},{v}"),
    "two unnamed times": rows("t1,t2,kWh", lambda t, v: f"{t},{t + HOUR},{v}"),
    "German": rows("Datum;von;bis;kWh", lambda t, v: f"{t:%d.%m.%Y;%H:%M};{t + HOUR:%H:%M};{v}"),
    "one cell": rows("MTU,MW", lambda t, v: f"{t:%d.%m.%Y %H:%M} - {t + HOUR:%d.%m.%Y %H:%M},{v}"),
    "ISO interval": rows("t,kW", lambda t, v: f"{t:%FT%R}+02:00/{t + HOUR:%FT%R}+02:00,{v}"),
    "said above": rows("All data is hour ending\n\nt,kW", lambda t, v: f"{t + HOUR},{v}"),
    "exported at": rows("Exported,Start,kW", lambda t, v: f"2021-07-01 09:30,{t},{v}"),
    "revised at": rows("Date,Revised,Start,kW", lambda t, v: f"{t:%F},{t + 99 * HOUR},{t:%R},{v}"),
    "a meter's number": rows("MPRN,End,kW", lambda t, v: f"10001234567,{t + HOUR},{v}"),
    "no year": rows("Date/Time,kW", lambda t, v: f" {t:%m/%d}  {t.hour + 1:02}:00:00,{v}"),
    "no year, in words": rows("Start,kW", lambda t, v: f'"{t:%b %d, %I:%M %p}",{v}'),
    "zone in brackets": rows("MTU,MW", lambda t, v: f"{t} (CEST) - {t + HOUR} (CEST),{v}"),
    "hours alone": rows("start,kW", lambda t, v: f"{t:%FT%H},{v}"),
    "ISO interval with fractions": rows(
        "period;kW", lambda t, v: f"{t:%FT%T}.0/{t + HOUR:%FT%T}.0;{v}"
    ),
    "a date without marks": rows("STN,D,HH,kW", lambda t, v: f"Bilt,{t:%Y%m%d},{t.hour + 1},{v}"),
    "French": rows("Début;kW", lambda t, v: f"mardi 15 juin 2021 {t:%Hh%M};{v}"),
    "Spanish": rows("Inicio;kW", lambda t, v: f"15 de junio de 2021 {t:%R};{v}"),
    "Uhr": rows("Datum;von;kW", lambda t, v: f"Di, {t:%d.%m.%Y;%R} Uhr;{v}"),
    "Open-Meteo": rows(
        "lat,lon,utc_offset_seconds\n1,2,7200\n\ntime,direct_radiation",
        lambda t, v: f"{t + HOUR},{v}",
    ),
    "NASA POWER": rows("NASA/POWER\nYEAR,MO,DY,HR,X", lambda t, v: f"{t:%Y,%m,%d,%H},{v}"),
    "PVWatts": rows("PVWatts\n\nMonth,Day,Hour,W", lambda t, v: f"{t:%m,%d,%H},{v}"),
    "Campbell": rows(
        "TOA5,roof\nTIMESTAMP,RECORD,P_Avg\nTS,RN,kW\n,,Avg",
        lambda t, v: f"{t + HOUR},{t.hour + 500},{v}",
    ),
    "across, by ends": across(
        [f"{(h + 1) % 24}:00" for h in range(24)], "Site,Date", "7,15/6/2021"
    ),
    "across, by starts": across([f"{h:02}:00" for h in range(24)]),
    "across, numbered": across([f"HE{h + 1}" for h in range(24)]),
    "across, bare numbers": across([str(h + 1) for h in range(24)]),
    "across, in parts": across([f"h{h + 1}" for h in range(24)], "year,month,day", "2021,6,15"),
}


@pytest.mark.parametrize("form", INTERVALS)
def test_each_hour_lies_where_the_file_means_it(tmp_path, form):
    assert kw_at(tmp_path, INTERVALS[form], timezone=ZONE) == pytest.approx(KW)
    assert seen(tmp_path, INTERVALS[form])["interval_from"]


def test_an_interval_that_the_file_leaves_open_is_a_named_doubt(tmp_path):
    found = seen(tmp_path, series("time,kWh", KW))
    assert found["interval_from"] is None and "`stamp` settles it" in found["notes"][0]
    assert seen(tmp_path, series("time,kWh", KW), stamp="end")["notes"] == []
    assert seen(tmp_path, series("time,kW", KW))["notes"] == []


def test_a_days_energy_lies_within_that_day(tmp_path):
    content = "Date,kWh\n2021-06-14,24\n2021-06-15,72\n2021-06-16,48\n"
    assert kw_at(tmp_path, content, [12 * 3600], timezone=ZONE) == pytest.approx([3])


@pytest.mark.parametrize("form", ["{:%F %T} Olympus/Mons,1", "{:%d kesäkuu %Y,%R}"])
def test_a_date_that_is_not_understood_is_named(tmp_path, form):
    content = rows("when,x,kW", lambda t, v: f"{form.format(t)},{v}", times=DAY + 12 * HOUR)
    assert '"when" was not understood' in seen(tmp_path, content, column="kW")["notes"][0]
    if "Mons" in form:
        assert "`time_format`" in refusal(kw_at, tmp_path, content, column="kW")


@pytest.mark.parametrize("name", ["Gen 1-12", "Outlet 2 10", "Line 1-2-24"])
def test_a_name_is_no_date(tmp_path, name):
    assert seen(tmp_path, series(f"{name},kW", KW))["time_columns"] == [name]


@pytest.mark.parametrize(
    "content",
    [
        "Day,HourEnding,MW,DSTFlag\n"
        + "".join(f"2021-10-31,{h}:00,{i},{'NY'[i == 2]}\n" for i, h in enumerate([2, 3, 3, 4])),
        "Zeit;MW\n" + "".join(f"31.10.2021 {h}:00;1\n" for h in ["1", "2A", "2B", "3"]),
    ],
)
def test_the_hour_that_comes_twice_may_be_marked(tmp_path, content):
    found = seen(tmp_path, content, timezone=ZONE)
    assert (found["samples"], found["step_s"], found["absent_rows"]) == (4, 3600, 0)


MILLISECONDS = [1623715200_000 + 3600_000 * hour for hour in range(3)]


@pytest.mark.parametrize(
    "document",
    [
        {"columns": ["kW"], "index": MILLISECONDS, "data": [[1], [3], [2]]},
        {"series": [{"columns": ["time", "kW"], "values": [[t, 2] for t in MILLISECONDS]}]},
        [{"Timestamp": f"/Date({t}+0200)/", "kW": 2} for t in MILLISECONDS],
        [{"t": t, "state": 2, "attributes": {"unit_of_measurement": "kW"}} for t in MILLISECONDS],
    ],
    ids=["pandas", "InfluxDB 1", ".NET", "Home Assistant"],
)
def test_json_keeps_its_times_and_unit(tmp_path, document):
    found = seen(tmp_path, json.dumps(document))
    assert (found["start"], found["unit"], found["mean"]) == ("2021-06-15T00:00:00+00:00", "kW", 2)


@pytest.mark.parametrize("header", ["実績(万kW)", "Energy (1000 kWh)"])
def test_a_multiple_of_a_unit_is_not_that_unit(tmp_path, header):
    assert seen(tmp_path, series(f"time,{header}", KW))["unit"] is None


def test_a_column_is_found_without_its_unit(tmp_path):
    content = rows("t,Sun (roof) [W/m2],Sun (yard) [W/m2]", "{},0,{}".format)
    assert seen(tmp_path, content, column="Sun (yard)")["max"] == 12
    assert "columns 2 and 3" in refusal(seen, tmp_path, content, column="Sun")


@pytest.mark.parametrize("first", ["```json", "// exported"])
def test_json_behind_a_remark_is_refused_as_json(tmp_path, first):
    message = refusal(seen, tmp_path, f'{first}\n[\n {{"t": 1, "kW": 2}}\n]\n')
    assert "JSON" in message and "line 1" in message


def test_a_time_in_two_zones_is_no_interval(tmp_path):
    content = rows("time,local_time,kW", lambda t, v: f"{t},{t + HOUR},{v}")
    assert seen(tmp_path, content)["stamp"] == "instant"


def test_a_run_that_the_times_covered_is_still_covered(tmp_path):
    assert kw_at(tmp_path, series("Hour ending,kW", KW), [0])[0] == 2.5


def test_energy_is_divided_by_its_own_interval(tmp_path):
    hourly, finer = series("start,kWh", KW[:12]), np.repeat(KW[12:], 4) / 4
    content = hourly + series("", finer, "15min", "2021-06-15T12:00+02:00")
    assert kw_at(tmp_path, content) == pytest.approx(KW)
    assert "`stamp`" in refusal(kw_at, tmp_path, content.replace("start", "time"))


def numbered(instants):
    """Count each day's intervals from 1."""
    return pd.Series(1, instants).groupby(instants.date).cumsum().tolist()


CHANGES = {
    "the clock": lambda ts, step: ("start", [f"{t:%F %R}" for t in ts]),
    "the clock at the end": lambda ts, step: ("end", [f"{t + step:%F %R}" for t in ts]),
    "a step added to the clock": lambda ts, step: (
        "end",
        [f"{t.tz_localize(None) + step:%F %R}" for t in ts],
    ),
    "counted": lambda ts, step: (
        "Date,Period",
        [f"{t:%F},{n}" for t, n in zip(ts, numbered(ts), strict=True)],
    ),
    "a column of zones": lambda ts, step: ("start,zone", [f"{t:%F %R,%Z}" for t in ts]),
}


@pytest.mark.parametrize("form", CHANGES)
@pytest.mark.parametrize("step", ["1h", "15min"])
@pytest.mark.parametrize(("zone", "eve"), [(ZONE, "2021-03-27"), ("America/Chicago", "2021-11-06")])
def test_however_a_change_of_the_clocks_is_written(tmp_path, form, step, zone, eve):
    last = date.fromisoformat(eve) + timedelta(3)
    instants = pd.date_range(eve, last, freq=step, tz=zone, inclusive="left")
    header, stamps = CHANGES[form](instants, pd.Timedelta(step))
    values = np.random.default_rng(0).uniform(1, 9, len(stamps)).round(2)
    content = rows(f"{header},kW", "{},{}".format, values, stamps)
    keys = {"file": "a.csv", "timezone": zone, "normalize": 1}
    keys = {f"load.trace.{key}": value for key, value in keys.items()}
    case = case_in(
        tmp_path,
        keys | {"time.start": instants[0].isoformat(), "time.duration": "70h"},
        a_csv=content,
    )
    middles_s = (np.arange(len(values)) + 0.5) * pd.Timedelta(step).total_seconds()
    within = middles_s < 69 * 3600
    assert case.world.load.at(middles_s[within])[:, 0] == pytest.approx(values[within])


@pytest.mark.parametrize(
    ("above", "offset"),
    [
        ("Time zone,Europe/Berlin", "+02:00"),
        ("# timezone: UTC+5:30", "+05:30"),
        ("All times are in UTC", "+00:00"),
        ("Dates (month/day/year): 06/15/2021 through 06/15/2021 in UTC", "+00:00"),
        ("# Time reference: Universal time (UT)", "+00:00"),
        ("Radiation database:\tPVGIS-SARAH2", "+00:00"),
        ("Site,Latitude,Time Zone\nNorth,40.1,-7", "-07:00"),
    ],
)
def test_a_zone_above_the_header(tmp_path, above, offset):
    found = seen(tmp_path, rows(f"{above}\ntime,kW", "{},{}".format))
    assert found["start"] == f"2021-06-15T00:00:00{offset}"
    assert found["zone_from"] == "the lines above its header"


@pytest.mark.parametrize(
    ("above", "unit"),
    [
        ("Unit: kilowatt hours", "kWh"),
        ("Einheit,kW", "kW"),
        ("Consumption in Wh", "Wh"),
        ("# 1. y. Beam (W/m2)\n# 2. x. Global (Wh/m2)", "Wh/m2"),
        ("Rated power (kW),50", None),
        ("System size: 5 kW", None),
    ],
)
def test_a_unit_above_the_header(tmp_path, above, unit):
    assert seen(tmp_path, series(f"{above}\n\ntime,x", KW))["unit"] == unit


def test_a_year_that_is_not_given_keeps_a_fixed_zone(tmp_path):
    content = rows("Month,Day,Hour,kW", lambda t, v: f"{t:%m,%d,%H},{v}")
    assert kw_at(tmp_path, content, [7 * 3600], timezone="+01:00", outside="hold") == KW[6]


def test_months_from_many_years_make_one_year(tmp_path):
    hours = pd.date_range("2019-01-01", periods=8760, freq="h")
    content = rows(
        "time(UTC),kW",
        lambda t, v: f"{2005 + t.month * 7 % 11}{t:%m%d:%H%M},{v}",
        hours.day_of_year,
        hours,
    )
    found = seen(tmp_path, content)
    assert (found["samples"], found["absent_rows"]) == (8760, 0)
    assert kw_at(tmp_path, content, [3600, 7200]).tolist() == [165, 166]  # UTC's midnight is 02:00


TOTAL = np.append(0, np.cumsum(KW))


@pytest.mark.parametrize(
    "content",
    [
        series("time,kWh", TOTAL + 5000),
        series("time,kWh", TOTAL),
        series("time,x", TOTAL),
        series("time,Meter reading", TOTAL + 17),
        series("time,kWh", np.append(TOTAL[:13], TOTAL[13:] - TOTAL[12])),
        series("time,kWh", np.interp(np.arange(97) / 4, np.arange(25), TOTAL) + 900, "15min"),
        series("time,kWh", [0 if k == 2 else v + 5000 for k, v in enumerate(TOTAL)]),
        series("time,kWh", ["" if k == 2 else v + 5000 for k, v in enumerate(TOTAL)]),
        series("time,kWh", [v + (5000 if k < 3 else 900) for k, v in enumerate(TOTAL)]),
    ],
    ids=["high", "from 0", "no unit", "named", "restart", "finer", "dropout", "gap", "new meter"],
)
def test_a_running_total_gives_the_power_of_each_interval(tmp_path, content):
    assert kw_at(tmp_path, content, MIDDLES_S - 1500) == pytest.approx(KW)
    assert seen(tmp_path, content)["cumulative"]


def test_a_total_that_falls_and_comes_straight_back_has_no_peak(tmp_path):
    content = series("time,kWh", [7 if k == 2 else v + 5000 for k, v in enumerate(TOTAL)])
    assert kw_at(tmp_path, content, cumulative=True) == pytest.approx([3, 3, 3, *KW[3:]])


def test_a_state_outlasts_a_missing_one(tmp_path):
    content = series("last_changed,kW", [4, "unavailable", *KW[2:]])
    assert kw_at(tmp_path, content)[:3].tolist() == [4, 4, 2]


def test_the_energy_of_any_running_total_is_kept(tmp_path):
    rng = np.random.default_rng(5)
    for _ in range(5):
        minutes = np.unique([0, 1440, *rng.integers(1440, size=60)])
        total = 800 + np.cumsum(rng.exponential(1, len(minutes)))
        times = pd.Timestamp("2021-06-15T00:00+02:00") + pd.to_timedelta(minutes, "min")
        kw = kw_at(tmp_path, rows("t,kWh", "{},{}".format, total, times), np.arange(1440) * 60)
        assert kw.sum() / 60 == pytest.approx(total[-1] - total[0])


@pytest.mark.parametrize(
    ("header", "values"),
    [
        ("time,kW", TOTAL),
        ("time,x", np.linspace(0.1, 1.9, 25) ** 0.5),
        ("time,x", range(0, 250, 10)),
        ("time,Total yield (kWh)", np.sin(np.arange(25) / 24 * np.pi).round(2)),
        ("time,kWh", [0, 0, 7, 7, 7, 0] * 4),
    ],
    ids=["power", "multipliers", "a ramp", "a day of sun", "a charger"],
)
def test_what_only_looks_like_a_running_total(tmp_path, header, values):
    assert kw_at(tmp_path, series(header, values), np.arange(24) * 3600) == pytest.approx(
        values[:24]
    )


def test_the_key_settles_a_running_total(tmp_path):
    ramp = series("time,x", range(0, 250, 10))
    assert "`cumulative` settles it" in seen(tmp_path, ramp)["notes"][0]
    assert set(kw_at(tmp_path, ramp, cumulative=True)) == {10}
    net = series("time,kWh", 900 + np.append(0, np.cumsum(KW - 6)))
    assert kw_at(tmp_path, net, cumulative=True) == pytest.approx(KW - 6)
    assert kw_at(tmp_path, series("time,kWh", TOTAL), [3600], cumulative=False) == TOTAL[1]


def test_a_held_trace_is_stored_as_it_was_run(tmp_path, monkeypatch):
    from gridloop.scenario import bundle

    monkeypatch.setattr(bundle, "CUT_ABOVE_BYTES", 0)
    case = case_of(tmp_path, series("time,kWh", TOTAL + 5000))
    path = bundle.write_bundle(case, tmp_path / "copy")
    stored = build_case(read_scenario(path), path)
    assert stored.world.load.at(MIDDLES_S)[:, 0] == pytest.approx(KW)


def long_table(names, stacked, header="time,meter,kW", apart="0s"):
    lines = [
        (t, f"{t + k * pd.Timedelta(apart)},{name},{v * (k + 1)}")
        for k, name in enumerate(names)
        for t, v in zip(DAY, KW, strict=True)
    ]
    return "\n".join([header, *(line for _, line in (lines if stacked else sorted(lines)))]) + "\n"


@pytest.mark.parametrize("stacked", [False, True])
@pytest.mark.parametrize(
    ("header", "names", "apart"),
    [
        ("time,Kind,kW", ["north", "south"], "0s"),
        ("time,meter_id,kW", ["101", "102"], "0s"),
        ("time,entity_id,kW", ["sensor.a", "sensor.b"], "7s"),
    ],
)
def test_a_long_table_names_its_labels(tmp_path, stacked, header, names, apart):
    content, label = long_table(names, stacked, header, apart), header.split(",")[1]
    assert f'by "{label}": "{names[0]}", "{names[1]}"' in refusal(seen, tmp_path, content)
    found = seen(tmp_path, content, where={label: names[1]})
    assert (found["samples"], found["mean"]) == (24, pytest.approx(2 * KW.mean()))
    assert f'"{names[0]}"' in refusal(seen, tmp_path, content, where={label: "other"})


def test_tariffs_that_take_turns_are_one_series(tmp_path):
    lines = rows("", lambda t, v: f"{t},{'peak' if 7 < t.hour < 20 else 'night'},{v}").split("\n")
    assert seen(tmp_path, "\n".join(["time,channel,kW", *lines[::-1]]))["samples"] == 24


@pytest.mark.parametrize("stacked", [False, True])
def test_a_long_table_drives_each_load(tmp_path, stacked):
    content = long_table(["home", "unused", "Shop"], stacked)
    for keys, right in (("by_name", [3, 2, 1]), ({"barn": "unused", "home": "home"}, [1.5, 2, 1])):
        trace = case_of(tmp_path, content, timezone=ZONE, columns=keys).world.load
        assert trace.at(MIDDLES_S - 1800)[:, trace.column_of] == pytest.approx(np.outer(KW, right))


def test_flags_rate_their_own_column(tmp_path):
    def line(t, v):
        return (
            f"{t},{v},{'BadCommunicationError' if t.hour < 2 else 'Good'},{v},{'AE'[t.hour > 20]}"
        )

    content = rows("time,a,a quality,b,Quality", line)
    assert seen(tmp_path, content, column="a")["missing"] == 2
    found = seen(tmp_path, content, column="b")
    assert found["missing"] == 0 and '"Quality" is "E" were used' in found["notes"][0]
    assert seen(tmp_path, content, column="b", missing=["E"])["missing"] == 3


def test_all_unknown_words_are_named_at_once(tmp_path):
    content = series("time,kW", [1, "Frozen", 2, "Stale", 3, "Frozen", 4, 5])
    assert '`missing = ["Frozen", "Stale"]`' in refusal(seen, tmp_path, content)


def test_uneven_times_are_a_named_doubt_and_a_long_silence_is_noted(tmp_path):
    times = pd.Timestamp("2021-06-15T00:00+02:00") + pd.to_timedelta([0, 1, 9, 10, 50, 1440], "min")
    content = rows("time,kW", "{},{}".format, [1, 5, 1, 5, 2, 7], times)
    assert 'interpolate = "hold"' in seen(tmp_path, content)["notes"][0]
    case = case_of(tmp_path, content, interpolate="hold")
    assert case.world.load.at(np.array([59, 60, 80000.0]))[:, 0].tolist() == [1, 5, 2]
    assert any("one value holds for" in note for note in case.notes)
    assert "`max_gap`" in refusal(case_of, tmp_path, content, interpolate="hold", max_gap="2h")


@pytest.mark.parametrize(
    ("header", "cell", "hours"),
    [
        ("Duration (min:sec)", "90:00", 1.5),
        ("Duration (hh:mm:ss)", "1:30:00", 1.5),
        ("Duration (hh:mm)", "1:30", 1.5),
        ("Duration (days)", "0.5", 12),
    ],
)
def test_a_stay_is_in_the_unit_of_its_header(tmp_path, header, cell, hours):
    path = write(tmp_path, "a.csv", f"arrival,{header},kwh\n2024-06-03T18:00Z,{cell},10\n")
    found = inspect_sessions(path)
    assert (found["mean_stay_h"], found["notes"]) == (hours, [])


def test_running_totals_and_other_columns_are_not_mixed(tmp_path):
    content = series(
        "time,shop (kWh),home (kWh)", [f"{900 + t},{v}" for t, v in zip(TOTAL, KW, strict=False)]
    )
    assert '"home (kWh)" is not' in refusal(case_of, tmp_path, content, columns="by_name")
