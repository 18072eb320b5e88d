"""A run as Python users see it."""

import json
from pathlib import Path
from typing import Any

import pyarrow as pa

from gridloop import totals
from gridloop.controller.journal import Event
from gridloop.expectations import Verdict
from gridloop.federates.record import format as fmt
from gridloop.federates.record.reader import Record
from gridloop.federates.record.tables import Table
from gridloop.feeders.chargers import Stay
from gridloop.feeders.errors import InputError, problem

VERDICTS = "verdicts.json"
JUNIT = "junit.xml"


class Run:
    """A run's record on disk. `Run(folder)` opens an earlier one.

    A run of several feeders has their totals in `summary` and in the table `head`, and each one's
    own run in `feeders`.
    """

    def __init__(self, folder: str | Path) -> None:
        self.folder = Path(folder)
        self.feeders = {name: Run(self.folder / name) for name in totals.members(self.folder)}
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
        path = self.folder / fmt.SUMMARY
        return (
            json.loads(path.read_bytes()) if path.exists() else totals.total_summary(self.records)
        )

    @property
    def verdicts(self) -> list[Verdict]:
        """How each bound of the scenario's `[expect]` came out."""
        path = self.folder / VERDICTS
        return [Verdict(**row) for row in json.loads(path.read_bytes())] if path.exists() else []

    @property
    def ended_well(self) -> bool:
        """Whether the run came to its end, or had none and was stopped."""
        status, endless = self.summary["status"], self.records[0].layout.steps is None
        return status == "completed" or (endless and status == "stopped")

    @property
    def passed(self) -> bool:
        """Whether the run ended well and within every bound of `[expect]`."""
        return self.ended_well and all(verdict.passed for verdict in self.verdicts)

    def table(self, name: str) -> pa.Table:
        """Return a table of `gridloop export`: `time`, then a column for each node or device."""
        if self.feeders and name == "head":
            return totals.total_head(self.records)
        return Table(self.record, name).read()

    def events(self) -> list[Event]:
        """Return the alarms, commands and scripted events, in order."""
        events = [event for record in self.records for event in record.events()]
        return sorted(events, key=lambda event: event.step)

    def sessions(self) -> list[Stay]:
        """Return what each car asked for and what it got."""
        return [stay for record in self.records for stay in record.stays()]
