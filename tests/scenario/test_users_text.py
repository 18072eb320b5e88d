"""A user's own class and options reach the run, and its record, as they were written."""

import shutil
import tomllib

import pytest

import gridloop
from gridloop.scenario.read import read_document
from gridloop_controller.engine.settings import ControlSettings
from gridloop_feeders.base.sections import Duration
from support.loop import command, lab, values

LAW = """
from pathlib import Path
import numpy as np
from laws.base import BASE
class Law:
    def __init__(self, grid, table):
        here = Path(__file__).parent
        self.kvar = float((here / table).read_text()) + float((here / "data" / "b.txt").read_text())
    def step(self, m):
        import late
        return self.kvar + BASE + late.EXTRA, 1e3
"""


def write_law(folder, extra):
    for name, text in {
        "law.py": LAW,
        "laws/__init__.py": "",
        "laws/base.py": "from .deep import BASE",
        "laws/deep.py": "BASE = 1",
        "late.py": f"EXTRA = {extra}",
        "a.txt": "2",
        "data/b.txt": "3",
        "unused.py": "",
    }.items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_text(text)
    keys = {"control.voltage": f"{folder}/law.py:Law", "control.options.table": "a.txt"}
    return lab(folder), keys | {"time.duration": "5min"}


def test_a_class_of_several_files_replays_without_the_originals(tmp_path):
    for extra in (0.5, 1.5):  # two classes whose modules have the same names, in one process
        path, keys = write_law(tmp_path / f"own{extra}", extra)
        made = gridloop.run(path, tmp_path / f"run{extra}", keys, direct=True)
        assert values(made, "device_kvar")[-1, 0] == 6 + extra
        shutil.rmtree(path.parent)
    assert not list(made.folder.rglob("unused.py"))
    done = command("replay", made.folder, "-o", tmp_path / "again")
    assert done.returncode == 0, done.stderr
    assert values(gridloop.Run(tmp_path / "again"), "device_kvar")[-1, 0] == 7.5


@pytest.mark.parametrize(
    "option",
    [
        r'pattern = "\\d+\\.csv"',
        r'file = "a\tb.csv"',
        r'nested = { model = "x\\y.dss", quote = "say \"a\\b.csv\"" }',
        r"""literal = 'x = "a\b.csv"' """,
        'long = """one\xa0two\nx = "a\\\\b.csv"\n"""',
        'escaped = "a\\"\xa0b"',
    ],
)
def test_valid_toml_is_unchanged_except_for_paths(tmp_path, option):
    options = f"[control.options]\n{option}\n"
    paths = '[load]\ntrace = { file = "data\\new\\trace.xls" }\n'
    paths += '[[feeders]]\nfeeder.model = "c\\m.dss"\n'
    (tmp_path / "s.toml").write_text(paths + options)
    document = read_document(tmp_path / "s.toml")
    assert document["control"] == tomllib.loads(options)["control"]
    assert document["load"]["trace"]["file"] == "data/new/trace.xls"
    assert document["feeders"][0]["feeder"]["model"] == "c/m.dss"


def test_zero_seconds_is_not_the_default():
    settings = ControlSettings(setpoint_lifetime=Duration(0), plan_lead=Duration(0))
    assert (settings.lifetime_s(1), settings.lead_steps(1)) == (1.5, 1)
