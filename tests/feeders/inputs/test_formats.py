"""Meters' own formats, old workbooks, wrapped JSON and archives. All values are synthetic."""

import io
import json
import random
import zipfile
from datetime import datetime, timedelta

import pytest
import xlwt

from gridloop.scenario.inspection import inspect_sessions, inspect_trace
from gridloop_feeders.base import archives
from gridloop_feeders.base.errors import InputError
from support.scenarios import case_in, refusal, write

MIDNIGHT_S = 1623708000  # of the small scenario's run
TIMES = [datetime(2021, 6, 15) + timedelta(minutes=15 * k) for k in range(4)]  # noqa: DTZ001
ROWS = list(zip(TIMES, [1.5, 2.5, 3.5, 4.5], strict=True))
CSV = "time,kW\n" + "".join(f"{time},{value}\n" for time, value in ROWS)


def seen(folder, content, **keys):
    return inspect_trace(write(folder, "a.dat", content), **keys)


def entry(content, **links):
    tags = "".join(f'<link rel="{rel}" href="/espi/{href}"/>' for rel, href in links.items())
    return f"<entry>{tags}<content>{content}</content></entry>"


def green_button(*series):
    """Each series is a unit's code, a direction, a power of ten and values; blocks come last."""
    heads, blocks = [], []
    for n, (uom, direction, power, values) in enumerate(series):
        kind = f"<e:flowDirection>{direction}</e:flowDirection><e:uom>{uom}</e:uom>"
        kind += f"<e:powerOfTenMultiplier>{power}</e:powerOfTenMultiplier>"
        heads.append(entry("<e:MeterReading/>", self=f"Reading/{n}", related=f"Type/{n}"))
        heads.append(entry(f"<e:ReadingType>{kind}</e:ReadingType>", self=f"Type/{n}"))
        readings = "".join(
            f"<e:IntervalReading><e:timePeriod><e:duration>1800</e:duration><e:start>"
            f"{MIDNIGHT_S + 1800 * k}</e:start></e:timePeriod><e:value>{value}</e:value>"
            "</e:IntervalReading>"
            for k, value in enumerate(values)
        )
        block = f"<e:IntervalBlock>{readings}</e:IntervalBlock>"
        blocks.append(entry(block, self=f"Reading/{n}/IntervalBlock/1"))
    spaces = 'xmlns="http://www.w3.org/2005/Atom" xmlns:e="http://naesb.org/espi"'
    return f'<?xml version="1.0"?>\n<feed {spaces}>{"".join(heads + blocks)}</feed>'


GREEN = green_button((72, 1, 3, [50, 100, 25, 75]), (72, 19, 0, [8, 2]), (169, 1, 0, [1, 1]))


def test_green_button(tmp_path):
    found = seen(tmp_path, GREEN)
    assert {name: one["mean"] for name, one in found["series"].items()} == {
        "Delivered": 62_500,
        "Received": 5,
    }
    assert (found["start"], found["unit"]) == ("2021-06-14T22:00:00+00:00", "Wh")
    assert "uom 169" in found["notes"][0]
    keys = {"load.trace.file": "a.xml", "load.trace.normalize": "rating"}
    assert '"Delivered", "Received"' in refusal(case_in, tmp_path, keys, a_xml=GREEN)
    case = case_in(tmp_path, keys | {"load.trace.column": "Delivered"}, a_xml=GREEN)
    assert case.world.load.values[:2, 0] == pytest.approx([100 / 400, 200 / 400])
    assert case.world.load.time_s[:2].tolist() == [900, 2700]


@pytest.mark.parametrize(
    ("content", "words"),
    [
        ('<?xml version="1.0"?><!DOCTYPE a [<!ENTITY b "1">]><feed>&b;</feed>', "entities"),
        ('<?xml version="1.0"?><!DOCTYPE a [<!ENTITY b SYSTEM "b.txt">]><a>&b;</a>', "entities"),
        ("<a>" * 5000 + "</a>" * 5000, "nested too deeply"),
        ('{"a":' * 5000 + "1" + "}" * 5000, "nested too deeply"),
        (GREEN[:-300], "cannot be read"),
        ("<feed><entry/></feed>", "no Green Button readings"),
    ],
    ids=["entity", "outer entity", "deep XML", "deep JSON", "cut short", "other XML"],
)
def test_markup_that_is_refused(tmp_path, content, words):
    assert words in refusal(seen, tmp_path, content)


def nem12_day(day, value, quality="A"):
    return f"300,{day},{','.join([str(value)] * 48)},{quality},,,20210620000000,\n"


NEM12 = (
    "100,NEM12,202106200000,MDP,RETAILER\n200,6000000001,E1B1,1,E1,N1,M1,KWH,30,\n"
    + nem12_day(20210615, 9)
    + nem12_day(20210616, 2, "V")
    + "400,1,36,A,,\n400,37,48,N,,\n"
    + nem12_day(20210615, 2)
    + "200,6000000001,E1B1,2,B1,N1,M1,WH,30,\n"
    + nem12_day(20210615, 300, "E52")
    + "900\n"
)


def test_nem12(tmp_path):
    found = seen(tmp_path, NEM12, column="E1")
    assert (found["samples"], found["missing"], found["mean"], found["unit"]) == (96, 12, 2, "kWh")
    assert (found["start"], found["stamp"]) == ("2021-06-15T00:00:00+10:00", "start")
    assert "48 of its readings are estimated or substituted" in found["notes"]
    found = seen(tmp_path, NEM12, column="export")
    assert (found["samples"], found["mean"], found["unit"]) == (48, 300, "Wh")
    assert "row 3" in refusal(seen, tmp_path, NEM12.replace(",9,", ",", 1))
    assert "NEM13" in refusal(seen, tmp_path, NEM12.replace("NEM12", "NEM13"))
    assert "cut short" in seen(tmp_path, NEM12[:-4], column="E1")["notes"][-1]


def xls(dates_1904=False):
    book, file = xlwt.Workbook(), io.BytesIO()
    book.dates_1904 = dates_1904
    book.add_sheet("Cover").write(0, 0, "Read me")
    sheet = book.add_sheet("Data")
    for column, name in enumerate(["Date", "Time", "kW"]):
        sheet.write(1, column, name)
    for row, (time, value) in enumerate(ROWS, 2):
        sheet.write(row, 0, time.date(), xlwt.easyxf(num_format_str="D-MMM-YY"))
        sheet.write(row, 1, time.time(), xlwt.easyxf(num_format_str="h:mm"))
        sheet.write(row, 2, value)
    book.save(file)
    return file.getvalue()


def zipped(files, method=zipfile.ZIP_DEFLATED):
    file = io.BytesIO()
    with zipfile.ZipFile(file, "w", method) as archive:
        for name, content in files.items():
            archive.writestr(name, content)
    return file.getvalue()


def marked_up(row, cell):
    lines = [("time", "kW"), *ROWS]
    return "".join(row.format("".join(map(cell.format, cells))) for cells in lines)


TEXTS, VALUES = [str(time) for time in TIMES], [value for _, value in ROWS]
RECORDS = [{"t": time, "kW": value} for time, value in zip(TEXTS, VALUES, strict=True)]
FORMS = {
    "xls": xls(),
    "xls from a Mac": xls(dates_1904=True),
    "a page named xls": f"<html><table>{marked_up('<tr>{}</tr>', '<td>{}</td>')}</table></html>",
    "XML named xls": '<?xml version="1.0"?><Workbook xmlns="urn:schemas-microsoft-com:office:'
    f'spreadsheet"><Worksheet><Table>{marked_up("<Row>{}</Row>", "<Cell><Data>{}</Data></Cell>")}'
    "</Table></Worksheet></Workbook>",
    "zip": zipped({"README.txt": "x", "__MACOSX/._a.csv": "x", "data/": "", "data/a.csv": CSV}),
    "zipped xls": zipped({"a.xls": xls()}),
    "JSON lines": "\n".join(map(json.dumps, RECORDS)),
    "JSON wrapped": json.dumps({"meta": {"site": 7}, "result": {"data": RECORDS}}),
    "JSON columns": json.dumps({"units": {"p": "kW"}, "hourly": {"time": TEXTS, "p": VALUES}}),
    "JSON by time": json.dumps({"unit": "kW", "p": dict(zip(TEXTS, VALUES, strict=True))}),
    "JSON pairs": json.dumps({"unit": "kW", "values": list(zip(TEXTS, VALUES, strict=True))}),
}


@pytest.mark.parametrize("form", FORMS)
def test_every_format_gives_the_same_recording(tmp_path, form):
    found = seen(tmp_path, FORMS[form])
    assert (found["start"], found["step_s"]) == ("2021-06-15T00:00:00", 900)
    assert (found["samples"], found["mean"], found["unit"]) == (4, 3, "kW")


def test_a_member_is_chosen_by_name(tmp_path):
    cars = "arrival,departure,kwh\n08:00,09:00,2.5\n"
    path = write(tmp_path, "a.zip", zipped({"x/load.csv": CSV, "x/cars.csv": cars}))
    assert '"x/load.csv", "x/cars.csv"' in refusal(inspect_trace, path)
    assert inspect_trace(path, member="LOAD.csv")["mean"] == 3
    assert inspect_sessions(path, member="x/cars.csv")["energy_kwh"] == 2.5
    assert [file.name for file in tmp_path.iterdir()] == ["a.zip"]


@pytest.mark.parametrize(
    ("content", "words"),
    [
        (zipped({"../a.csv": CSV}), "outside itself"),
        (zipped({"C:\\a.csv": CSV}), "outside itself"),
        (zipped({"a.zip": zipped({"a.csv": CSV})}), "inside an archive"),
        (zipped({"a.csv": CSV}, zipfile.ZIP_BZIP2), "unusual way"),
        (zipped({"a.csv": "1\n" * 1_000_000}), "packed size"),
        (zipped({"a.csv": CSV})[:-30], "cannot be read"),
        (zipped({}), "no file of data"),
    ],
    ids=["above", "drive", "nested", "method", "ratio", "cut short", "empty"],
)
def test_archives_that_are_refused(tmp_path, monkeypatch, content, words):
    monkeypatch.setattr(archives, "SMALL_BYTES", 1000)
    assert words in refusal(seen, tmp_path, content)


def test_a_damaged_file_is_read_or_refused_but_never_crashes(tmp_path):
    rng, outcomes = random.Random(2), set()
    forms = [f if isinstance(f, bytes) else f.encode() for f in (*FORMS.values(), GREEN, NEM12)]
    for _ in range(300):
        data = bytearray(rng.choice(forms))
        for _ in range(rng.randint(1, 3)):
            data[rng.randrange(len(data))] = rng.choice(b'0123456789,:-"<e\0\xff')
        try:
            outcomes.add(seen(tmp_path, bytes(data))["samples"] > 0)
        except InputError:
            outcomes.add(False)
    assert outcomes == {True, False}
