"""One recording, written in the ways that people and loggers write it."""

import gzip
import random
from datetime import UTC, datetime, timedelta
from zoneinfo import ZoneInfo

import numpy as np
import openpyxl
import pandas as pd
import pytest

from gridloop.scenario.inspection import inspect_trace
from gridloop_feeders.base import archives
from gridloop_feeders.base.errors import InputError
from gridloop_feeders.inputs import recording
from gridloop_feeders.inputs.tables import text
from support.scenarios import refusal, write

STEP = timedelta(minutes=30)
TIMES = [datetime(2021, 6, 14, 21) + k * STEP for k in range(12)]  # noqa: DTZ001
VALUES = [1000.5 + 12.25 * k for k in range(12)]


def table(header="time,kW", time="%Y-%m-%d %H:%M", value="{}".format, separator=","):
    stamp = time if callable(time) else lambda moment: moment.strftime(time)
    rows = [f"{stamp(t)}{separator}{value(v)}" for t, v in zip(TIMES, VALUES, strict=True)]
    return "\n".join([header] * bool(header) + rows) + "\n"


def comma(value):
    return str(value).replace(".", ",")


def ending(moment):
    if moment.hour == moment.minute == 0:
        return f"{moment - timedelta(days=1):%d.%m.%Y} 24:00"
    return f"{moment:%d.%m.%Y %H:%M}"


def with_line(number, line, content=None):
    lines = (content or table()).split("\n")
    return "\n".join([*lines[:number], line, *lines[number:]])


def each_line(change):
    return "".join(change(line) + "\n" for line in table().splitlines())


FORMS = {
    "plain": table(),
    "bom": b"\xef\xbb\xbf" + table().encode(),
    "utf16 with tabs": table("time\tkW", separator="\t").encode("utf-16"),
    "utf16 unmarked": table().encode("utf-16-le"),
    "cp1252": table("Zeit;Zähler (kW)", value=comma, separator=";").encode("cp1252"),
    "cp1251": table("Время;Мощность", separator=";").encode("cp1251"),
    "gzip": gzip.compress(table().encode()),
    "crlf": table().replace("\n", "\r\n"),
    "cr": table().replace("\n", "\r"),
    "doubled cr": table().replace("\n", "\r\r\n"),
    "no last line end": table().rstrip(),
    "no header": table(""),
    "unnamed time": table(",kW"),
    "row numbers": "".join(
        f"{k - 1 if k else ''},{r}\n" for k, r in enumerate(table().split("\n")[:-1])
    ),
    "title": "Meter export, feeder 7\n\n" + table(),
    "title and no header": "Meter export\n" + table(""),
    "metadata": "Site,North\nExported,2021-07-01 08:00\nRows,12\n\n" + table(),
    "sep line": "sep=;\n" + table("time;kW", separator=";"),
    "comments": "# made by a logger\n" + with_line(5, "# restarted"),
    "code fence": f"```csv\n{table()}```\n",
    "units row": with_line(1, "[-],[kW]", table("time,power")),
    "units row with a dash": with_line(1, ",-"),
    "a value named like a time": table("time,Realtime load"),
    "two header rows": "When,Meter\n" + table(),
    "campbell": '"TOA5","a","CR1000"\n"TIMESTAMP","P"\n"TS","kW"\n"","Avg"\n' + table(""),
    "header again": with_line(6, "time,kW"),
    "empty rows": with_line(4, ",", with_line(2, "  ")) + "\n,\n",
    "total": table() + "Total,12814.5\n",
    "footer": table() + "\nEnd of report\n",
    "trailing separator": each_line(lambda line: line + ","),
    "quoted": each_line(lambda line: '"' + line.replace(",", '", "') + '"'),
    "reversed columns": each_line(lambda line: ",".join(line.split(",")[::-1])),
    "text column": each_line(lambda line: line + ",a;b" if line[0] == "2" else line + ",tags"),
    "pipes": table("time | kW", separator=" | "),
    "white space": table("time   kW", separator="   "),
    "white space, no header": table("", separator="  "),
    "white space, comma": table("date time kW", value=comma, separator=" "),
    "decimal comma": table("time;kW", value=comma, separator=";"),
    "quoted comma": table(value=lambda v: f'"{comma(v)}"'),
    "thousands": table(value='"{:,}"'.format),
    "thousands, European": table("t;kW", value=lambda v: f"1.{comma(v)[1:]}", separator=";"),
    "thousands, spaces": table("t;kW", value=lambda v: f"1\xa0{comma(v)[1:]}", separator=";"),
    "exponent": table(value="{:.6E}".format),
    "unit in cells": table("time,power", value="{} kW".format),
    "month first": table(time="%m/%d/%Y %H:%M"),
    "day first": table(time="%d/%m/%Y %H:%M:%S"),
    "short year": table(time="%m/%d/%y %I:%M %p"),
    "month name": table(time="%d-%b-%Y %H:%M"),
    "in words": table(time='"%A, %B %d, %Y %I:%M:%S %p"'),
    "slashes": table(time="%Y/%m/%d %H:%M:%S.000"),
    "compact": table("TIMESTAMP,kW", time="%Y%m%d%H%M"),
    "intervals": table(
        time=lambda t: f"{t:%d.%m.%Y,%H:%M}-{t + STEP:%H:%M}", header="Day,From-to,kW"
    ),
    "dated intervals": table(time=lambda t: f"{t:%d.%m.%Y %H:%M} - {t + STEP:%d.%m.%Y %H:%M}"),
    "meter number as header": table(",1001"),
    "24:00": table(time=ending),
    "bare midnight": table().replace(" 00:00", ""),
    "date and time apart": table("Date,Time,kW", time="%d/%m/%Y,%H:%M"),
    "time before date": table("Time,Date,kW", time="%H:%M,%Y-%m-%d"),
    "am and pm apart": table("", time="%m/%d/%Y %I:%M %p", separator=" "),
    "date and hhmm": table("Date,Time,kW", time="%Y-%m-%d,%H%M"),
    "day of year": table("Year,DOY,HHMM,kW", time="%Y,%j,%H%M"),
    "day of year, no header": table("", time="%Y,%j,%H%M"),
    "parts": table("Year,Month,Day,Hour,Minute,kW", time="%Y,%m,%d,%H,%M"),
    "parts, no header": table("", time="%Y %m %d %H %M", separator=" "),
    "serial": table(time=lambda t: f"{(t - TIMES[0]) / timedelta(days=1) + 44361.875:.8f}"),
    "newest first": "time,kW\n" + "\n".join(table("").split("\n")[::-1]),
    "a row twice": with_line(3, table().split("\n")[3]),
}


def assert_is_the_recording(found, zone=""):
    assert (found["samples"], found["missing"], found["step_s"]) == (12, 0, 1800)
    assert (found["start"], found["end"]) == (
        f"2021-06-14T21:00:00{zone}",
        f"2021-06-15T02:30:00{zone}",
    )
    assert found["mean"] == pytest.approx(np.mean(VALUES), rel=1e-12)


@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_the_same_recording(tmp_path, form):
    assert_is_the_recording(inspect_trace(write(tmp_path, "a.csv", FORMS[form])))


@pytest.mark.parametrize("form", ["plain", "header again", "footer", "day first", "quoted", "crlf"])
def test_the_size_of_the_pieces_does_not_matter(tmp_path, monkeypatch, form):
    for size in range(150, 330, 23):
        monkeypatch.setattr(text, "CHUNK_CHARACTERS", size)
        assert_is_the_recording(inspect_trace(write(tmp_path, "a.csv", FORMS[form])))


@pytest.mark.parametrize(
    ("content", "zone"),
    [
        (table(time="%Y-%m-%dT%H:%M:%S+05:30"), "+05:30"),
        (table(time="%Y-%m-%d %H:%M:%S -0700"), "-07:00"),
        (table(time="%Y%m%dT%H%M%SZ"), "+00:00"),
        (table(time="%m/%d/%Y %H:%M PDT"), "-07:00"),
        (table("Time (UTC+01:00),kW"), "+01:00"),
        (table("ts,kW", time=lambda t: int(t.replace(tzinfo=UTC).timestamp())), "+00:00"),
        (table("", time=lambda t: int(t.replace(tzinfo=UTC).timestamp() * 1000)), "+00:00"),
    ],
)
def test_zones_in_the_file(tmp_path, content, zone):
    assert_is_the_recording(inspect_trace(write(tmp_path, "a.csv", content)), zone)


def test_a_pattern_reads_any_other_time(tmp_path):
    path = write(tmp_path, "a.csv", table(time="%Hh%M on %j of %Y"))
    assert_is_the_recording(inspect_trace(path, time_format="%Hh%M on %j of %Y"))


@pytest.mark.parametrize("zone", [None, "Europe/Berlin"])
def test_parquet_from_pandas(tmp_path, zone):
    frame = pd.DataFrame({"kW": np.float32(VALUES)}, pd.DatetimeIndex(TIMES, tz=zone).as_unit("ns"))
    frame.to_parquet(tmp_path / "a.parquet")
    assert_is_the_recording(inspect_trace(tmp_path / "a.parquet"), "+02:00" if zone else "")


@pytest.mark.parametrize("apart", [False, True])
def test_workbook_with_a_cover_sheet_and_a_title(tmp_path, apart):
    book = openpyxl.Workbook()
    book.active.append(["Read me"])
    sheet = book.create_sheet("Data")
    for row in (["Meter 7"], [], ["Date", "Time", "kW"] if apart else ["Time", "kW"]):
        sheet.append(row)
    for moment, value in zip(TIMES, VALUES, strict=True):
        sheet.append([moment.date(), moment.time(), value] if apart else [moment, value])
    book.save(tmp_path / "a.xlsx")
    assert_is_the_recording(inspect_trace(tmp_path / "a.xlsx"))
    assert '"Read me"' not in refusal(inspect_trace, tmp_path / "a.xlsx", sheet="Other")


@pytest.mark.parametrize(
    ("content", "mean"),
    [
        ("0.5\n0.25\n0.75\n", 0.5),
        ("pu\n0,5\n0,25\n0,75\n", 0.5),
        ("0,5\n0,25\n0,75\n", 0.5),
        ("nan\n1\n3\n", 2),
        ('pu\n1\n""\n3\n', 2),
        ("Load shape\n\npu\n1\n\n2\n3\n", 2),
        ("hour,pu\n0,5\n1,6\n2,7\n", 6),
    ],
)
def test_one_column(tmp_path, content, mean):
    found = inspect_trace(write(tmp_path, "a.csv", content))
    assert (found["samples"], found["mean"], found["start"]) == (3, mean, None)


@pytest.mark.parametrize(
    "code", ["", "NaN", "n/a", "#DIV/0!", "-7999", "-9999.9", "-999", "INF", "9.9e37"]
)
def test_missing_values(tmp_path, code):
    found = inspect_trace(write(tmp_path, "a.csv", table().replace("1000.5", code)))
    assert (found["samples"], found["missing"]) == (12, 1)
    assert found["mean"] == pytest.approx(np.mean(VALUES[1:]))


@pytest.mark.parametrize(
    ("content", "unit", "mean"),
    [
        ("Time,USAGE,UNITS\n00:00,2,kWh\n00:15,4,kWh\n", "kWh", 3),
        ("Time,Usage (K Wh)\n00:00,2\n00:15,4\n", "kWh", 3),
        ("Time,kW\n00:00,(2.5)\n00:15,3.5-\n", "kW", -3),
        ("Time;ghi\n00:00;200\n00:15;400\n", "W/m2", 300),
        ("Time;P [mW]\n00:00;1,250\n00:15;2,750\n", "mW", 2),
    ],
)
def test_units(tmp_path, content, unit, mean):
    found = inspect_trace(write(tmp_path, "a.csv", content))
    assert (found["unit"], found["mean"]) == (unit, mean)


def test_a_code_among_values_of_its_size_is_a_value(tmp_path):
    assert inspect_trace(write(tmp_path, "a.csv", "W\n-1200\n-999\n400\n"))["missing"] == 0


@pytest.mark.parametrize(
    ("content", "words"),
    [
        ("", "empty"),
        ("time,kW\n", "no rows"),
        (table().replace("1000.5", "about 1000.5"), 'row 2: "about 1000.5"'),
        (table().replace("1025.0", "1O25"), 'row 4: "1O25"'),
        (table().replace("2021-06-14 21:30", "soon"), 'row 3: "soon" is not a time'),
        (table().replace("2021-06-14 21:00", "soon"), 'row 2: "soon" is not a time'),
        (table().replace("06-15 02:30", "06-31 02:30"), "row 13"),
        (table(value=comma), "row 2: its cells do not match"),
        (table().replace("1025.0", '"1025.0'), "quotation mark"),
        (table(value=lambda v: f'"1,{v % 1000:03.0f}"'), "`decimal`"),
        (table(time="01/02/2021 %H:%M"), "--dayfirst"),
        ("t,kW\n13/01/2021 00:00,1\n01/14/2021 00:00,2\n", "same way"),
        (table("time,a,b", value="{0},{0}".format), '"a", "b"'),
        (table() + table("", value=lambda v: v + 1), "several values"),
        (table(time="%Y-%m-%d %H:%MZ").replace("22:00Z", "22:00"), "row 4"),
        (gzip.compress(table().encode())[:-30], "cannot be read"),
        (b"PAR1 and no more", "Parquet"),
        (b"\xd0\xcf\x11\xe0" + bytes(600), "not text"),
    ],
)
def test_what_cannot_be_read_is_named(tmp_path, content, words):
    message = refusal(inspect_trace, write(tmp_path, "a.csv", content))
    assert "a.csv" in message and words in message


def test_the_order_of_day_and_month(tmp_path):
    def start(*dates, **keys):
        rows = "".join(f"{date} {hour}:00,1\n" for date in dates for hour in (1, 13))
        return inspect_trace(write(tmp_path, "a.csv", "t,kW\n" + rows), **keys)["start"][:10]

    assert start("01/02/2021", dayfirst=True) == "2021-02-01"
    assert start("01/02/2021", dayfirst=False) == "2021-01-02"
    assert start(*["01/02/2021"] * 500, "25/07/2021") == "2021-02-01"
    assert start("01/02/2021", "01/03/2021") == "2021-01-02"
    assert start("01/02/2021", "02/02/2021") == "2021-02-01"
    assert "dayfirst" in refusal(start, "25/07/2021", dayfirst=False)


@pytest.mark.parametrize("night", ["2021-03-27 20:00", "2021-10-30 20:00"])
@pytest.mark.parametrize("arrange", [list, reversed, sorted])
def test_the_nights_on_which_clocks_change(tmp_path, night, arrange):
    instants = pd.date_range(night, periods=40, freq="15min", tz="UTC")
    clock = instants.tz_convert(ZoneInfo("Europe/Berlin"))
    rows = arrange([f"{moment:%Y-%m-%d %H:%M},{k:02}.5\n" for k, moment in enumerate(clock)])
    path = write(tmp_path, "a.csv", "time,kW\n" + "".join(rows))
    found = inspect_trace(path, timezone="Europe/Berlin")
    assert (found["samples"], found["absent_rows"], found["mean"]) == (40, 0, 20)
    assert (found["start"], found["end"]) == (clock[0].isoformat(), clock[-1].isoformat())


def test_a_logger_on_standard_time_is_found_out(tmp_path):
    rows = "".join(f"2021-03-28 0{hour}:00,1.5\n" for hour in range(6))
    path = write(tmp_path, "a.csv", rows)
    assert "row 3" in refusal(inspect_trace, path, timezone="Europe/Berlin")
    assert inspect_trace(path, timezone="+01:00")["samples"] == 6
    assert "Europe/Berlin" in refusal(inspect_trace, path, timezone="berlin")


def test_limits(tmp_path, monkeypatch):
    monkeypatch.setattr(recording, "MAX_ROWS", 11)
    assert "limit" in refusal(inspect_trace, write(tmp_path, "a.csv", table()))
    monkeypatch.setattr(archives, "SMALL_BYTES", 1000)
    bomb = write(tmp_path, "a.gz", gzip.compress(b"1\n" * 1_000_000))
    assert "packed size" in refusal(inspect_trace, bomb)
    assert "one line" in refusal(inspect_trace, write(tmp_path, "b.csv", "1" * 9_000_000))
    assert "plain file" in refusal(inspect_trace, tmp_path)


def test_a_damaged_file_is_read_or_refused_but_never_crashes(tmp_path):
    rng, outcomes = random.Random(1), set()
    forms = [form if isinstance(form, bytes) else form.encode() for form in FORMS.values()]
    for _ in range(400):
        data = bytearray(rng.choice(forms))
        for _ in range(rng.randint(1, 6)):
            at = rng.randrange(len(data) + 1)
            data[at : at + rng.choice((0, 1, 1, 40))] = rng.choices(
                b'0123456789,;.:-/" \n\t#e\xff', k=1
            )
        try:
            outcomes.add(inspect_trace(write(tmp_path, "a.csv", bytes(data)))["samples"] > 0)
        except InputError:
            outcomes.add(False)
    assert outcomes == {True, False}
