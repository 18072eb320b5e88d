"""Repeats a run from its record alone."""

import shutil
from collections.abc import Callable, Mapping
from contextlib import ExitStack, suppress
from dataclasses import replace
from pathlib import Path

from threadpoolctl import threadpool_limits

from gridloop.results.difference import DIFFERENCE, describe_difference
from gridloop.results.run import Run
from gridloop.running.execution import conclude
from gridloop.running.folders import record_folders
from gridloop.scenario.build import build_case
from gridloop.scenario.check import read_scenario
from gridloop.scenario.project import Project
from gridloop.scenario.setup import Setup, set_up
from gridloop_federates.loop.direct import direct_loop
from gridloop_federates.loop.replay import Repeat, WhatIf
from gridloop_federates.loop.stepping import run_steps
from gridloop_federates.record import format as fmt
from gridloop_federates.record.reader import Record
from gridloop_federates.state.forecasts import IN_RECORD, as_recorded
from gridloop_feeders.base.errors import InputError, Problems, RunError, problem

# Keys that change how a run is watched or kept, and nothing that happens in it.
_ONLOOKERS = ("time.speed", "name", "record", "influxdb", "mqtt", "expect")
_REAL = ("external", "equipment", "emulate", "field", "feeder.plant")
_ON_ITS_OWN = {
    "time.speed": "max",
    "time.overrun": None,
    "influxdb": None,
    "mqtt": None,
    "state.keep": False,
}


def replay_record(
    source: Path,
    out: Path,
    overrides: Mapping[str, object],
    tell: Callable[[str], None],
    overwrite: bool = False,
) -> Run:
    original = Run(source)
    if source.resolve().is_relative_to(out.resolve()):
        what = "the record to replay is in there."
        raise InputError(problem(out, None, what, "Choose another folder with -o."))
    changed = [key for key in overrides if not any(_within(key, each) for each in _ONLOOKERS)]
    setups = {}
    for name, run in (original.feeders or {"": original}).items():
        run.record.check()
        path = run.record.scenario_path
        case = build_case(read_scenario(path, {**_ON_ITS_OWN, **overrides}), path)
        setups[set_up(case, name or None)] = run.record
    for setup, record in setups.items():
        _check(setup, record, changed)
    project = Project(next(iter(setups)).case.scenario, list(setups), list(original.feeders))
    if project.coordinated and changed:
        tell("Each feeder is replayed alone, without the substation coordinator.")
    with record_folders(project, out, overwrite) as folders, ExitStack() as outcome:
        for setup, folder in folders.items():
            control = as_recorded(setup.controller.control, setups[setup].folder)
            if (learned := setups[setup].folder / IN_RECORD).exists():
                shutil.copyfile(learned, folder / IN_RECORD)
            with (
                threadpool_limits(1),
                direct_loop(
                    setup.feeder, replace(setup.controller, control=control), folder, tell
                ) as loop,
            ):
                outcome.enter_context(suppress(KeyboardInterrupt, RunError))  # the record says so
                if "time.duration" not in changed and "time.step" not in changed:
                    loop.feeder.steps = setups[setup].summary["steps"]
                if changed:
                    modes = [mode for mode in ("loads", "voltage") if f"control.{mode}" in changed]
                    run_steps([WhatIf(loop, setups[setup], modes)])
                else:
                    run_steps([Repeat(loop, setups[setup])])
    for setup, folder in {} if changed else folders.items():
        if (folder / fmt.SUMMARY).exists() and (
            text := describe_difference(setups[setup], Record(folder))
        ):
            (folder / DIFFERENCE).write_text(f"{text}\n", "utf-8")
            tell(text)
    return conclude(out)


def _within(key: str, section: str) -> bool:
    return key == section or key.startswith(f"{section}.")


def _check(setup: Setup, record: Record, changed: list[str]) -> None:
    problems, old, new = Problems(), record.layout, setup.feeder.manifest.layout
    logged = record.summary.get("tape_from") is not None
    if record.summary["status"] == "running":
        problems.add(
            record.folder, None, "this run is still going.", "Replay it once it has ended."
        )
    if logged and not changed and next(record.input_log(), None) is None:
        remedy = "To ask what a controller would have done instead, name one with --set."
        problems.add(record.folder, None, "it was recorded with record.replay = false.", remedy)
    if logged and (old.start, old.step_s) != (new.start, new.step_s):
        what = "its late setpoints and commands belong to its own steps."
        problems.add(record.folder, None, what, "Leave time.start and time.step as they are.")
    if logged and any(_within(key, each) for key in changed for each in _REAL):
        what = "its external devices' reports cannot be given to other devices."
        problems.add(record.folder, None, what, "Leave its devices and meters as they are.")
    problems.raise_any()
