"""Writes a first scenario for a feeder, with comments that lead on to the user's own data."""

import os
import textwrap
from itertools import combinations
from pathlib import Path
from typing import Any

import numpy as np
import tomli_w

from gridloop.scenario.inspection import inspect_feeder
from gridloop.scenario.project import load_setup
from gridloop_feeders.base.errors import InputError, RunError, problem
from gridloop_feeders.bundled import is_bundled

_CAR_KW = 60  # one session a day for this much load: a small share of the feeder's energy
_PARTS = {  # that a starter can do without
    "load_shapes": "the model's load shapes",
    "solar_shapes": "the model's solar shapes",
    "cars": "invented cars",
    "invented_solar": "invented PV",
}
_TEXT = """\
# {buses:,} buses and {loads:,} loads of {load_kw:,.0f} kW in all, at {frequency_hz:g} Hz.
# Paths are relative to this file. `gridloop check` lists any problems without running.
format = 1

[feeder]
{model}{coordinates}voltage_limits_pu = [0.95, 1.05]

[time]
start = 2024-06-03T00:00:00+00:00  # with the feeder's UTC offset
duration = "24h"
step = "{step}"
speed = "max"  # or a number: 1 is real time

{load}
# For a recording of your own, see how it is read with `gridloop inspect trace FILE`, then use:
# file = "load.csv"
# column = "kW"
# timezone = "Europe/Berlin"  # if its times have no offset
# day = 2023-07-14  # the recorded day to run

[solar]
{solar}
# inverters = "inverters.csv"  # id, at_load, kw, kva

{sun}

# [ev]
# sessions = "sessions.csv"  # id, at_load, arrival, departure, energy_kwh, max_kw
{cars}
# [battery]
# units = "batteries.csv"  # id, at_load, kw, kwh

[control]
loads = "flatten"  # uncontrolled, static, flatten, distributed or network
voltage = "ieee1547"  # off, model, ieee1547, local, coordinated or distributed
"""


def write_starter(model: str, out: Path, coordinates: Path | None, force: bool) -> dict[str, Any]:
    """Write the scenario, and return the facts about the feeder that it rests on."""
    if out.is_dir() or (out.exists() and (not force or out.suffix.lower() != ".toml")):
        remedy = "Choose another name, or replace a scenario with --force."
        raise InputError(problem(out, None, "it exists already.", remedy))
    facts = inspect_feeder(model, coordinates)
    try:
        out.parent.mkdir(parents=True, exist_ok=True)
        out.write_text(_text_that_runs(model, out, coordinates, facts), "utf-8")
    except (OSError, UnicodeError) as error:
        what = f"it cannot be written: {getattr(error, 'strerror', error)}."
        raise InputError(problem(out, None, what, "Choose another place.")) from None
    return facts


def _text_that_runs(model: str, out: Path, coordinates: Path | None, facts: dict[str, Any]) -> str:
    """Return the fullest scenario that a run accepts, with a remark on what it does without."""
    usable = [part for part in _PARTS if facts.get(part, facts["load_kw"] > 0)]
    choices = (set(c) for count in range(len(usable) + 1) for c in combinations(usable, count))
    first: list[str] = []
    for left_out in choices:
        text = _text(model, out, coordinates, facts, set(usable) - left_out)
        problems = _problems(text, out)
        first = first or problems
        if not problems:
            names = " and ".join(_PARTS[part] for part in usable if part in left_out)
            why = "".join(c if c.isprintable() else " " for c in " ".join(first))
            remark = textwrap.wrap(f"Written without {names}. {why}", 98) if first else []
            return "".join(f"# {line}\n" for line in remark) + text
    raise InputError(*first)


def _problems(text: str, out: Path) -> list[str]:
    """Take a draft through all that comes before a run's first step."""
    draft = out.with_name(f".{os.getpid()}.{out.name}")
    try:
        draft.write_text(text, "utf-8")
        load_setup(draft).feeder.plant.build().close()
    except InputError as error:
        return [found.replace(draft.name, out.name) for found in error.problems]
    except RunError as error:
        return [f"{out}: {error}"]
    finally:
        draft.unlink(missing_ok=True)
    return []


def _text(
    model: str, out: Path, coordinates: Path | None, facts: dict[str, Any], parts: set[str]
) -> str:
    named = model if is_bundled(model) else _relative(Path(model), out)
    load = '[load.trace]\nsynthetic = "residential"  # an invented day'
    if "load_shapes" in parts:
        load = f'[load]\nshapes = "{facts["load_shapes"][0]}"  # the model\'s own\n\n# [load.trace]'
    solar = "penetration = 0.3  # invented PV at every load, as a share of its kW"
    sun = '[solar.trace]\nsynthetic = "cloudy"  # an invented day; or a file, as for the load'
    if facts["inverters"]:
        solar = f"# The model's {facts['inverters']:,} PVSystem elements are controlled.\n# {solar}"
    elif "invented_solar" not in parts:
        solar = f"# {solar}"
    if "solar_shapes" in parts:
        sun = f'shapes = "{facts["solar_shapes"][0]}"  # the model\'s own; or a [solar.trace]'
    count = int(np.clip(facts["load_kw"] / _CAR_KW, 1, 200))
    cars = f'\n[ev.synthetic]  # invented cars\ncount = {count}  # a day\nkind = "workplace"\n'
    return _TEXT.format_map(
        facts
        | {
            "model": tomli_w.dumps({"model": named}),
            "coordinates": tomli_w.dumps(
                {"coordinates": _relative(coordinates, out)} if coordinates else {}
            ),
            "step": "1min" if facts["nodes"] < 5000 else "5min",
            "load": load,
            "solar": solar,
            "sun": sun,
            "cars": cars if "cars" in parts else "",
        }
    )


def _relative(file: Path, scenario: Path) -> str:
    """Name a file from the scenario's folder, unless the two have nothing in common."""
    file, folder = file.parent.resolve() / file.name, scenario.parent.resolve()
    if file.parts[:2] != folder.parts[:2]:
        return file.as_posix()
    return Path(os.path.relpath(file, folder)).as_posix()
