"""A small feeder with every kind of connection, and scenarios written around it."""

from dataclasses import fields, is_dataclass
from datetime import datetime

import numpy as np
import pytest

from gridloop.scenario.build import build_case
from gridloop.scenario.check import read_scenario
from gridloop_feeders.base.errors import InputError

START = datetime.fromisoformat("2021-06-15T00:00:00+02:00")
FEEDER = """\
New Circuit.village basekv=12.47 pu=1.0 bus1=head
New Line.main bus1=head bus2=tee length=1 units=km
New Line.spur bus1=tee.3 bus2=farm.3 phases=1 length=1 units=km
New Transformer.pole phases=1 windings=3 buses=[tee.1 house.1.0 house.0.2]
~ kvs=[7.2 0.12 0.12] kvas=[50 50 50] xhl=2 xht=2 xlt=1.4
New Transformer.mill windings=2 buses=[tee mill] conns=[delta delta] kvs=[12.47 0.48]
~ kvas=[500 500] xhl=2
New Load.shop bus1=tee kv=12.47 kw=300 pf=0.95
New Load.barn bus1=farm.3 phases=1 kv=7.2 kw=80 pf=0.95
New Load.home bus1=house.1.2 phases=1 conn=delta kv=0.24 kw=20 pf=1
Set voltagebases=[12.47 0.48 0.208]
Calcvoltagebases
"""
HEAD = f"""\
[feeder]
model = "feeder.dss"

[time]
start = {START.isoformat()}
duration = "2h"
step = "15min"
"""


def write(folder, name, content):
    path = folder / name
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return path


def case_in(folder, keys=None, **files):
    """Build the small scenario with overrides; `a_csv=...` writes `a.csv` for them to name."""
    write(folder, "feeder.dss", FEEDER)
    paths = {}
    for name, content in files.items():
        name = ".".join(name.rsplit("_", 1))
        paths[name] = write(folder, name, content)
    path = write(folder, "scenario.toml", HEAD)
    keys = {k: paths.get(v, v) if isinstance(v, str) else v for k, v in (keys or {}).items()}
    return build_case(read_scenario(path, keys), path)


def refusal(call, *given, **named):
    with pytest.raises(InputError) as caught:
        call(*given, **named)
    return str(caught.value)


def assert_identical(one, other, path=""):
    """Compare two trees of dataclasses, bit for bit."""
    if is_dataclass(one):
        for field in fields(one):
            name = field.name
            assert_identical(getattr(one, name), getattr(other, name), f"{path}.{name}")
    elif isinstance(one, tuple):
        assert len(one) == len(other), path
        for pair in zip(one, other, strict=True):
            assert_identical(*pair, path)
    else:
        np.testing.assert_array_equal(one, other, path)
