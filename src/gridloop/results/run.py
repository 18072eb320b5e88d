"""A run as Python users see it."""

import tomllib
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from functools import cached_property
from pathlib import Path
from typing import Any

import msgspec
import pyarrow as pa

from gridloop.results import multi_feeder
from gridloop.results.expectations import Expectation, Verdict, judge, read_expectations
from gridloop.results.faults import faults_of
from gridloop_controller.base.events import Event
from gridloop_federates.record import format as fmt
from gridloop_federates.record.reader import Record
from gridloop_federates.record.tables import RecordTable
from gridloop_feeders.base.errors import InputError, problem
from gridloop_feeders.plant.chargers import Stay

VERDICTS = "verdicts.json"
JUNIT = "junit.xml"


class Run:
    """A run's record on disk.

    A run of several feeders has their totals in `summary` and in the table `head`, and each one's
    own run in `feeders`.

    Args:
        folder: The folder that `gridloop.run` or `gridloop run -o` wrote.

    Raises:
        InputError: If the folder holds no record. A damaged one opens with the status `failed`,
            and raises when a damaged file is read.
    """

    def __init__(self, folder: str | Path) -> None:
        self.folder = Path(folder)
        self.feeders = {name: Run(self.folder / name) for name in multi_feeder.members(self.folder)}
        self.records = [run.record for run in self.feeders.values()] or [Record(self.folder)]

    def __repr__(self) -> str:
        return f"Run({str(self.folder)!r})"

    @property
    def record(self) -> Record:
        if self.feeders:
            remedy = f"Give the folder of one, such as {self.records[0].folder}."
            raise InputError(problem(self.folder, None, "this run has several feeders.", remedy))
        return self.records[0]

    @property
    def summary(self) -> dict[str, Any]:
        """The figures of `summary.json`."""
        if not self.feeders:
            return self.record.summary
        with suppress(OSError, ValueError, KeyError):
            stored = msgspec.json.decode((self.folder / fmt.SUMMARY).read_bytes(), type=dict)
            if stored["status"] == multi_feeder.worst_status(self.records):  # none is damaged
                return stored
        return multi_feeder.total_summary(self.records)

    @property
    def verdicts(self) -> list[Verdict]:
        """How the run ended and each bound of `[expect]` came out, and then its `faults`."""
        if self.feeders:
            return self._of_each_feeder(lambda feeder: feeder.verdicts)
        bounds, summary = self.bounds, self.summary
        ended = Verdict("status", self.ended_well, summary["error"] or summary["status"])
        return [ended, *bounds, *self.faults] if bounds else self.faults

    @property
    def bounds(self) -> list[Verdict]:
        """How each bound of the scenario's `[expect]` came out."""
        if self.feeders:
            return self._of_each_feeder(lambda feeder: feeder.bounds)
        return judge(self._expectations, self.summary)

    @property
    def faults(self) -> list[Verdict]:
        """Unsolved steps, a controller with no effect or a failing planner, if not expected."""
        if self.feeders:
            return self._of_each_feeder(lambda feeder: feeder.faults)
        bounded = {expectation.figure for expectation in self._expectations}
        return [fault for fault in faults_of(self.summary) if fault.figure not in bounded]

    @property
    def ended_well(self) -> bool:
        """Whether the run came to its end, or had none and was stopped."""
        status, endless = self.summary["status"], self.records[0].layout.steps is None
        return status == "completed" or (endless and status == "stopped")

    @property
    def passed(self) -> bool:
        """Whether the run ended well, within every bound of `[expect]`, and with no `faults`."""
        return self.ended_well and all(verdict.passed for verdict in self.verdicts)

    def table(self, name: str) -> pa.Table:
        """Return a table of `gridloop export`: `time`, then a column for each node or device.

        Args:
            name: Such as `voltage_pu`, `device_kw`, `taps` or `head`. A wrong one lists them all.
        """
        if self.feeders and name == "head":
            return multi_feeder.total_head(self.records)
        return RecordTable(self.record, name).read()

    def events(self) -> list[Event]:
        """Return the alarms, commands and scripted events, in order."""
        events = [event for record in self.records for event in record.events()]
        return sorted(events, key=lambda event: event.step)

    def sessions(self) -> list[Stay]:
        """Return what each car asked for and what it got."""
        return [stay for record in self.records for stay in record.stays()]

    @cached_property
    def _expectations(self) -> list[Expectation]:
        """They are read from the record's scenario, so that no lost file can hide a miss."""
        path = self.record.scenario_path
        try:
            return read_expectations(tomllib.loads(path.read_text("utf-8")).get("expect", {}), path)
        except (OSError, ValueError):
            what, remedy = "the record's scenario cannot be read.", "Restore it from a copy."
            raise InputError(problem(path, None, what, remedy)) from None

    def _of_each_feeder(self, verdicts: Callable[["Run"], list[Verdict]]) -> list[Verdict]:
        return [
            replace(verdict, figure=f"{name}: {verdict.figure}", text=f"{name}: {verdict.text}")
            for name, feeder in self.feeders.items()
            for verdict in verdicts(feeder)
        ]
