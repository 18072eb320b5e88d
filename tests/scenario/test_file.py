import math
import tomllib
from datetime import timedelta
from pathlib import Path
from typing import Annotated

import msgspec
import pytest
import tomli_w

from gridloop.scenario.check import parse_scenario, read_scenario
from gridloop.scenario.convert import Converter, Invalid, type_of
from gridloop.scenario.read import parse_sets
from gridloop.scenario.write import to_document
from gridloop_feeders.base.sections import Duration, Section, doc
from support.scenarios import HEAD, START, case_in, refusal, write


def read(folder, extra="", overrides=None):
    return read_scenario(write(folder, "s.toml", HEAD + extra), overrides)


def test_every_fault_is_reported_with_its_line(tmp_path):
    extra = 'sped = 2\n[control]\nloads = "flaten"\nvoltage = "locl"\n[solr]\n[load]\nscale = nan\n'
    message = refusal(read, tmp_path, extra)
    for line, words in ((8, "`time.speed`"), (10, '"flatten"'), (11, '"local"'), (12, "`solar`")):
        assert any(f"line {line}:" in part and words in part for part in message.split("\n\n"))
    assert "line 14: `load.scale` is nan" in message


@pytest.mark.parametrize(
    ("key", "value", "words"),
    [
        ("time.step", "10", "with its unit"),
        ("time.step", "forever", "Only `time.duration`"),
        ("time.speed", "0", "above 0"),
        ("time.speed", "inf", "a number"),
        ("time.start", "2021-06-15T00:00:00", "UTC offset"),
        ("time.start", None, "`time.start` is missing"),
        ("step", "1s", "`time.step`"),
        ("seed", "true", "whole number"),
        ("seed.low", "1", "whole number"),
        ("time.step.x", "1", "no `x`"),
        ("format", "2", "Upgrade"),
        ("load.trace", "load.csv", "[load.trace]"),
        ("feeder.voltage_limits_pu", "[1.05,0.95]", "[lowest, highest]"),
        ("control.options.gain", "nan", "finite"),
        ("ev.columns.arival", "x", '"arrival"'),
    ],
)
def test_bad_values(tmp_path, key, value, words):
    assert words in refusal(read, tmp_path, overrides={key: value})


def test_overrides_are_text_or_python_values(tmp_path):
    words = ["time.step=10s", "time.speed=60", "name=2024", "feeder.voltage_limits_pu=0.9,1.1"]
    words += [
        "load.forecast.perfect=True",
        "time.start=2021-06-14T22:00:00Z",
        "control.options.k=2",
    ]
    values = {
        "time.step": timedelta(seconds=10),
        "time.speed": 60,
        "name": "2024",
        "feeder.voltage_limits_pu": (0.9, 1.1),
        "load.forecast": {"perfect": True},
        "time.start": START,
        "control.options": {"k": 2},
    }
    scenario = read(tmp_path, overrides=parse_sets(words))
    assert scenario == read(tmp_path, overrides=values)
    assert (scenario.time.step, scenario.name, scenario.control.options) == (10, "2024", {"k": 2})
    assert "KEY=VALUE" in refusal(parse_sets, ["time.step"])


def test_paths(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    trace = write(tmp_path, "case/New/trace.csv", "")
    extra = '[load.trace]\nfile = "new\\Trace.csv"\n[control]\nvoltage = "mine.py:Droop"\n'
    scenario = read(tmp_path / "case", extra, {"ev.sessions": "cars.csv"})
    assert (scenario.load.trace.file, scenario.ev.sessions) == (trace, tmp_path / "cars.csv")
    assert scenario.control.voltage == f"{tmp_path / 'case' / 'mine.py'}:Droop"
    assert read(tmp_path, overrides={"feeder.model": "sce56"}).feeder.model == "sce56"


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
@pytest.mark.parametrize("end", ["\r\n", "\r"])
def test_as_editors_save_it(tmp_path, encoding, end):
    text = ('name\xa0= "Süd"\n' + HEAD).replace("\n", end)
    assert read_scenario(write(tmp_path, "s.toml", text.encode(encoding))).name == "Süd"


def test_a_syntax_error_shows_its_line(tmp_path):
    assert "line 8" in (message := refusal(read, tmp_path, "speed = “max”\n"))
    assert "curly" in message


def test_a_scenario_survives_being_written(tmp_path):
    keys = {"time.duration": "forever", "time.step": "0.1ms", "load.trace.columns": {"a": 2}}
    scenario = read(tmp_path, '[ev]\nday = 2020-01-02\nsessions = "s.csv"\n', keys)
    document = tomllib.loads(tomli_w.dumps(to_document(scenario)))
    assert parse_scenario(document, "elsewhere/s.toml") == scenario
    assert math.isinf(scenario.time.duration) and "control" not in document


class Trip(Section, frozen=True, tag="trip", tag_field="kind"):
    after: Duration


class Note(Section, frozen=True, tag="note", tag_field="kind"):
    files: dict[str, Path] = msgspec.field(default_factory=dict)


class Plan(Section, frozen=True):
    items: Annotated[tuple[Trip | Note, ...], doc("Things.")] = ()


def test_any_section_can_be_converted(tmp_path):
    def convert(*items):
        return Converter(Plan, tmp_path).convert({"items": list(items)}, type_of(Plan))

    plan = convert({"kind": "trip", "after": "1min"}, {"kind": "note", "files": {"a": "b"}})
    assert plan == Plan((Trip(Duration(60)), Note({"a": tmp_path / "b"})))
    assert convert(*to_document(plan)["items"]) == plan
    with pytest.raises(Invalid) as caught:
        convert({"kind": "trap"}, {"kind": "trip", "aftr": "1s"})
    remedies = [fault.remedy for fault in caught.value.faults]
    assert remedies == ['Did you mean "trip"?', "Did you mean `items.1.after`?"]


def test_the_problems_of_all_files_come_together(tmp_path):
    keys = {"load.trace.file": "a.csv", "solar.inverters": "b.csv", "ev.sessions": tmp_path / "c"}
    keys |= {"solar.trace.synthetic": "clody", "time.step": "3h", "control.voltage": "no.py:A"}
    message = refusal(case_in, tmp_path, keys, a_csv="x\n", b_csv="at_load,kw\nnone,1\n")
    for words in ("a.csv", "b.csv, row 2", "c: there is no", '"cloudy"', "time.duration", "no.py"):
        assert words in message


def test_ids_are_unique_across_tables(tmp_path):
    keys = {"solar.inverters": "a.csv", "battery.units": "a.csv"}
    assert '"x"' in refusal(case_in, tmp_path, keys, a_csv="id,at_load,kw,kwh\nx,home,1,1\n")
