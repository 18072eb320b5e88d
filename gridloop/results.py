"""A run as Python users see it."""

import json
from pathlib import Path
from typing import Any

import pyarrow as pa

from gridloop.controller.journal import Event
from gridloop.expectations import Verdict
from gridloop.federates.record.reader import Record
from gridloop.federates.record.tables import Table
from gridloop.feeders.chargers import Stay

VERDICTS = "verdicts.json"
JUNIT = "junit.xml"


class Run:
    """A run's record on disk. `Run(folder)` opens an earlier one."""

    def __init__(self, folder: str | Path) -> None:
        self.folder = Path(folder)
        self.record = Record(self.folder)

    def __repr__(self) -> str:
        return f"Run({str(self.folder)!r})"

    @property
    def summary(self) -> dict[str, Any]:
        """The figures of `summary.json`."""
        return self.record.summary

    @property
    def verdicts(self) -> list[Verdict]:
        """How each bound of the scenario's `[expect]` came out."""
        path = self.folder / VERDICTS
        return [Verdict(**row) for row in json.loads(path.read_bytes())] if path.exists() else []

    @property
    def passed(self) -> bool:
        """Whether the run came to its end, or had none and was stopped, within every bound."""
        endless = self.record.layout.steps is None
        ended = self.summary["status"] == ("stopped" if endless else "completed")
        return ended and all(verdict.passed for verdict in self.verdicts)

    def table(self, name: str) -> pa.Table:
        """Return a table of `gridloop export`: `time`, then a column for each node or device."""
        return Table(self.record, name).read()

    def events(self) -> list[Event]:
        """Return the alarms, commands and scripted events, in order."""
        return self.record.events()

    def sessions(self) -> list[Stay]:
        """Return what each car asked for and what it got."""
        return self.record.stays()
