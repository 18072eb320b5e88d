"""Typical-year weather files, which pvlib reads."""

import csv
import json
from datetime import date, timedelta
from pathlib import Path

import numpy as np
import pvlib
import pytest

from support.loop import command


def inspected(path, column):
    done = command("inspect", "trace", path, "--column", column, "--json")
    assert done.returncode == 0, done.stderr
    return json.loads(done.stdout)


def test_tmy3():
    path = Path(pvlib.__file__).with_name("data") / "723170TYA.CSV"
    rows = csv.DictReader(path.read_text().splitlines()[1:])
    mean = np.mean([float(row["GHI (W/m^2)"]) for row in rows])
    found = inspected(path, "GHI (W/m^2)")
    assert (found["samples"], found["step_s"], found["missing"]) == (8760, 3600, 0)
    assert found["mean"] == pytest.approx(mean) and found["start"].endswith("-05:00")


def test_epw(tmp_path):
    lines = [
        *("LOCATION,Synthetic,-,NLD,test,0,52.3,4.8,1.0,-2.0", "DESIGN CONDITIONS,0"),
        *("TYPICAL/EXTREME PERIODS,0", "GROUND TEMPERATURES,0"),
        *("HOLIDAYS/DAYLIGHT SAVINGS,No,0,0,0", "COMMENTS 1,synthetic", "COMMENTS 2,"),
        "DATA PERIODS,1,1,Data,Sunday, 1/ 1,12/31",
    ]
    ghi = np.random.default_rng(0).integers(900, size=8760)
    for hour, value in enumerate(ghi):
        day = date(1999, 1, 1) + timedelta(hour // 24)
        cells = [1999, day.month, day.day, hour % 24 + 1, 60, "?", *[0] * 7, value, *[0] * 21]
        lines.append(",".join(map(str, cells)))
    (tmp_path / "year.epw").write_text("\n".join(lines))
    found = inspected(tmp_path / "year.epw", "ghi")
    assert (found["samples"], found["step_s"], found["missing"]) == (8760, 3600, 0)
    assert found["mean"] == pytest.approx(ghi.mean()) and found["start"].endswith("+01:00")
