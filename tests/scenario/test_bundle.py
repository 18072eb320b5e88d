import shutil

import numpy as np
import pytest

from gridloop.scenario import bundle
from gridloop.scenario.build import build_case
from gridloop.scenario.check import read_scenario
from support.scenarios import assert_identical, case_in, write


def rebuilt(case, tmp_path):
    bundle.write_bundle(case, tmp_path / "kept")
    shutil.rmtree(tmp_path / "mine")
    path = (tmp_path / "kept").rename(tmp_path / "moved") / "scenario.toml"
    return build_case(read_scenario(path), path)


@pytest.mark.parametrize("cut", [False, True])
@pytest.mark.parametrize("outside", ["error", "zero", "repeat"])
def test_the_same_numbers_without_the_originals(tmp_path, monkeypatch, cut, outside):
    monkeypatch.setattr(bundle, "CUT_ABOVE_BYTES", 1000 if cut else 10**9)
    values = np.random.default_rng(0).uniform(5, 50, (3000, 2))
    values[300:303] = np.nan
    recording = "home,barn\n" + "".join(f"{a},{b}\n" for a, b in values)
    source = {"file": tmp_path / "mine/a.csv", "step": "7min", "outside": outside}
    source |= {"start": "2021-06-13T13:00:01.5+02:00"}
    keys = {
        "load.trace": source | {"columns": "by_name", "unit": "kWh", "stamp": "end"},
        "load.forecast": source | {"column": "barn"},
        "load.target": source | {"column": "home"},
        "solar.trace": source | {"column": "home"},
        "solar.forecast.perfect": True,
        "load.scale": 0.7,
        "solar.penetration": 0.4,
        "feeder.source_pu": 1.03,
        "battery.units": write(tmp_path, "mine/other/A.csv", "bus,kw,kwh\nfarm,5,9\n"),
        "ev.sessions": "s.csv",
        "ev.history": "s.csv",
    }
    case = case_in(tmp_path / "mine", keys, a_csv=recording, s_csv="start,end,kwh\n0:30,8:00,7\n")
    again = rebuilt(case, tmp_path)
    for part in ("grid", "load", "solar", "sessions"):
        assert_identical(getattr(case.world, part), getattr(again.world, part), part)
    assert_identical(case.foresight, again.foresight)
    assert (tmp_path / "moved/load.trace.parquet").exists() == cut


def test_a_controller_is_kept_and_secrets_are_not(tmp_path):
    keys = {
        "control.voltage": f"{write(tmp_path, 'mine/my droop.py', 'class A: pass')}:A",
        "mqtt.url": "mqtts://localhost:1",
        "mqtt.key_file": write(tmp_path, "mine/client.key", "hunter2"),
        "mqtt.cert_file": write(tmp_path, "mine/client.pem", "hunter2"),
        "mqtt.ca_file": write(tmp_path, "mine/ca.pem", "PRIVATE KEY hunter2"),
        "control.options.server": "https://me:hunter2@localhost/x",
    }
    again = rebuilt(case_in(tmp_path / "mine", keys), tmp_path)
    assert again.scenario.control.voltage == f"{tmp_path / 'moved/controller/my droop.py'}:A"
    assert not any(b"hunter2" in file.read_bytes() for file in (tmp_path / "moved").rglob("*.*"))
    assert bundle.without_credentials("mqtts://me:p@ss/?@localhost:1?t=x") == "mqtts://localhost:1"
