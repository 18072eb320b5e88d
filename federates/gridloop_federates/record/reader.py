"""Reads a record: finished, still being written, or cut short by a kill."""

import json
from collections.abc import Iterator, Sequence
from contextlib import suppress
from functools import cached_property
from pathlib import Path
from typing import Any, TypeVar

import msgspec
import numpy as np
import psutil
import pyarrow as pa

from gridloop_controller.base.events import Event
from gridloop_federates.record import format as fmt
from gridloop_federates.record.integrity import find_damage
from gridloop_federates.record.streams import BatchIndex, read_batches
from gridloop_feeders.base.arrays import Indices, Matrix
from gridloop_feeders.base.errors import InputError, problem
from gridloop_feeders.plant.chargers import Stay

T = TypeVar("T")


def matrix(batch: pa.RecordBatch, column: str) -> Matrix:
    """Return a column that holds a vector at each step, with one row for each step."""
    values = batch[column].flatten().to_numpy()
    return values.reshape(batch.num_rows, len(values) // max(batch.num_rows, 1))


def cars(batch: pa.RecordBatch) -> tuple[Indices, Indices, Matrix]:
    """Return the row, the charger and the kW of every plugged-in car of every step."""
    rows = np.repeat(np.arange(batch.num_rows), batch["charger"].value_lengths().to_numpy())
    return rows, batch["charger"].flatten().to_numpy(), batch["charger_kw"].flatten().to_numpy()


class Record:
    def __init__(self, folder: Path) -> None:
        self.folder = folder
        path = folder / fmt.MANIFEST
        try:
            content = json.loads(path.read_bytes())
            if content["format"] > fmt.FORMAT:
                what = (
                    f"this record has format {content['format']}, which is newer than {fmt.FORMAT}."
                )
                raise InputError(problem(folder, None, what, "Upgrade gridloop to open it."))
            self.manifest = msgspec.convert(content, fmt.Manifest)
        except OSError:
            what = f"this is not a run record: it has no {fmt.MANIFEST}."
            remedy = "Give the folder that `gridloop run -o` wrote."
            raise InputError(problem(folder, None, what, remedy)) from None
        except (ValueError, KeyError, TypeError) as error:
            what, remedy = f"the file is damaged ({error}).", "Restore it from a copy."
            raise InputError(problem(path, None, what, remedy)) from None
        self.layout = self.manifest.layout
        self._found: dict[str, str] | None = None  # the damage, once the run has finished

    @property
    def scenario_path(self) -> Path:
        """The record's own copy of the scenario, beside copies of its input files."""
        return self.folder / fmt.INPUTS / "scenario.toml"

    @property
    def summary(self) -> dict[str, Any]:
        """The figures of the run. While it goes on, its `status` is `running`."""
        summary = self._as_written()
        if damage := self._damage(summary):
            return summary | {"status": "failed", "error": str(self._damaged(damage))}
        return summary

    def check(self, *names: str) -> None:
        """Raise InputError if one of these files, or by default any, is damaged."""
        found = self._damage(self._as_written()) if self._found is None else self._found
        if damage := {name: what for name, what in found.items() if name in names or not names}:
            raise self._damaged(damage)

    def batches(self, columns: Sequence[str] | None = None) -> Iterator[pa.RecordBatch]:
        """Yield the steps table a piece at a time. `step` is always among the columns."""
        return self.stream(fmt.STEPS, columns and sorted({"step", *columns}))

    def loop_batches(self) -> Iterator[pa.RecordBatch]:
        return self.stream(fmt.LOOP)

    def input_log(self) -> Iterator[bytes]:
        for batch in self.stream(fmt.INPUT_LOG):
            yield from batch["frame"].to_pylist()

    def stream(self, name: str, columns: Sequence[str] | None = None) -> Iterator[pa.RecordBatch]:
        """Yield the batches of a file. Only a run that did not finish may have a torn end."""
        self.check(name)
        try:
            yield from read_batches(self.folder / name, columns)
        except (pa.ArrowException, OSError):
            if self._found is not None and (self.folder / name).exists():
                raise self._damaged({name: "cannot be read"}) from None

    def row(self, step: int) -> pa.RecordBatch:
        """Return the last recorded step at or before this one, as a batch of one row."""
        index, firsts = self._index
        batch = index.read(max(int(np.searchsorted(firsts, step, side="right")) - 1, 0))
        row = int(np.searchsorted(batch["step"].to_numpy(), step, side="right")) - 1
        return batch.slice(max(row, 0), 1)

    def events(self) -> list[Event]:
        return sorted(self._lines(fmt.EVENTS, Event), key=lambda event: event.step)

    def stays(self) -> list[Stay]:
        return self._lines(fmt.STAYS, Stay)

    @cached_property
    def _index(self) -> tuple[BatchIndex, list[int]]:
        firsts = [batch["step"][0].as_py() for batch in self.batches(["step"])]
        return BatchIndex(self.folder / fmt.STEPS), firsts

    def _lines(self, name: str, kind: type[T]) -> list[T]:
        self.check(name)
        path = self.folder / name
        text = path.read_bytes() if path.exists() else b""
        if self._found is None:  # a power cut can leave zeros in place of what was not yet synced
            text = text.partition(b"\0")[0]
        whole_lines = text.rpartition(b"\n")[0]
        try:
            return msgspec.json.Decoder(kind).decode_lines(whole_lines)
        except ValueError:
            raise self._damaged({name: "cannot be read"}) from None

    def _as_written(self) -> dict[str, Any]:
        for name in (fmt.SUMMARY, fmt.PROGRESS, fmt.SYNCED_PROGRESS, fmt.SUMMARY):  # it may end now
            with suppress(OSError, ValueError):
                content = msgspec.json.decode((self.folder / name).read_bytes(), type=dict)
                break
        else:
            content = {"steps": 0}
        if "status" in content:
            return content
        if _alive(content.pop("process", None)):
            return {"status": "running", "error": None, **content}
        error = "The run was killed before it ended."
        if (self.folder / fmt.SUMMARY).exists():
            error = str(self._damaged({fmt.SUMMARY: "cannot be read"}))
        return {"status": "failed", "error": error, **content}

    def _damage(self, summary: dict[str, Any]) -> dict[str, str]:
        if self._found is None and summary["status"] in ("completed", "stopped"):
            self._found = find_damage(self.folder, summary)
        return self._found or {}

    def _damaged(self, damage: dict[str, str]) -> InputError:
        what = ", and ".join(f"{name} {fault}" for name, fault in damage.items())
        remedy = f"Restore it from a copy, or move {fmt.SUMMARY} away to read what is left."
        return InputError(problem(self.folder, None, f"the record is damaged: {what}.", remedy))


def _alive(process: dict[str, Any] | None) -> bool:
    if process is not None:
        with suppress(psutil.Error):
            found = psutil.Process(process["pid"])
            same = abs(found.create_time() - process["started"]) < 1
            return same and found.status() != psutil.STATUS_ZOMBIE
    return False
