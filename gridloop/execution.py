"""Carries out a prepared run: makes its folder, runs the loop, and judges the result."""

import shutil
from contextlib import suppress
from dataclasses import asdict
from pathlib import Path

from threadpoolctl import threadpool_limits

from gridloop.controller.engine import Engine
from gridloop.controller.planning import InlineWorker
from gridloop.expectations import Verdict, judge, write_junit
from gridloop.federates.direct import run_direct
from gridloop.federates.own_control import own_voltage_control
from gridloop.federates.record import format as fmt
from gridloop.federates.record.reader import Record
from gridloop.federates.record.writer import write_json
from gridloop.federates.station import Station
from gridloop.feeders.errors import InputError, problem
from gridloop.prepare import Setup
from gridloop.results import JUNIT, VERDICTS, Run


def claim_folder(out: Path, overwrite: bool) -> None:
    """Make an empty folder for a record. Only an earlier record is ever replaced."""
    try:
        if overwrite and (out / fmt.MANIFEST).is_file():
            if Record(out).summary["status"] == "running":
                what, remedy = "a run is writing to this folder.", "Stop it, or choose another."
                raise InputError(problem(out, None, what, remedy))
            shutil.rmtree(out)
        out.mkdir(parents=True, exist_ok=True)
        if any(out.iterdir()):
            is_record = (out / fmt.MANIFEST).is_file()
            what = "this folder holds a run." if is_record else "this folder is not empty."
            remedy = "Choose another" + (", or replace it with --overwrite." if is_record else ".")
            raise InputError(problem(out, None, what, remedy))
        (out / fmt.INPUTS).mkdir()  # of two runs that claim one folder, one fails here
    except OSError as error:
        what = f"a record cannot be written here ({error.strerror})."
        raise InputError(problem(out, None, what, "Choose another folder with -o.")) from None


def execute(setup: Setup, out: Path, *, direct: bool = False, overwrite: bool = False) -> Run:
    claim_folder(out, overwrite)
    with suppress(ImportError):
        from gridloop.scenario.bundle import write_bundle

        write_bundle(setup.case, out / fmt.INPUTS)
    control = setup.control
    with threadpool_limits(1):
        engine = Engine(control, InlineWorker, own_voltage_control(control.grid, control.settings))
        run_direct(Station(setup.station, out), engine)
    return conclude(setup, out)


def conclude(setup: Setup, out: Path) -> Run:
    """Hold the summary against the scenario's expectations, and write the verdicts."""
    run = Run(out)
    if setup.expectations:
        summary = run.summary
        ended = Verdict("status", run.passed, summary["error"] or f"the run {summary['status']}")
        verdicts = [ended, *judge(setup.expectations, summary)]
        with suppress(OSError):  # on a full disk, which has already failed the run
            write_json(out / VERDICTS, [asdict(verdict) for verdict in verdicts])
            write_junit(out / JUNIT, run.record.layout.name, verdicts, summary.get("wall_s", 0))
    return run
