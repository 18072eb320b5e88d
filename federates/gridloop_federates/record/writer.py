"""Writes the record from a thread of its own, about twice a second."""

import json
import threading
import time
from collections import deque
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any, TypeVar

import msgspec
import numpy as np
import psutil

from gridloop_controller.base.events import Event
from gridloop_federates.record import format as fmt
from gridloop_federates.record.block import Block
from gridloop_federates.record.integrity import Checksum
from gridloop_federates.record.streams import StreamWriter
from gridloop_federates.record.summary import RunningSummary
from gridloop_federates.record.syncing import Syncer
from gridloop_feeders.base.errors import RunError
from gridloop_feeders.base.files import move_into_place, replace_durably
from gridloop_feeders.plant.chargers import Stay
from gridloop_feeders.plant.interface import Plant, Reading

FLUSH_S = 0.5
_BLOCK_VALUES = 100_000  # numbers in one block: it stays in cache, and is written between steps
_RESERVE = ".reserve"  # space set aside, so that the summary can be written on a full disk

T = TypeVar("T")
LoopRow = tuple[int, float, float, bool]


def write_json(path: Path, content: Any) -> None:
    """Replace a file in one move, so that neither a reader nor a power cut finds half of it."""
    replace_durably(path, _as_json(content))


def _as_json(content: Any) -> bytes:
    return (json.dumps(content, indent=2, allow_nan=False) + "\n").encode()


def _take(queue: deque[T], most: int | None = None) -> list[T]:
    return [queue.popleft() for _ in range(min(len(queue), most or len(queue)))]


class RecordWriter:
    """Append to the queues from one thread; `extras` adds the loop's own figures to the summary."""

    def __init__(
        self,
        folder: Path,
        manifest: fmt.Manifest,
        *,
        every: int,
        plant: Plant,
        extras: Callable[[], dict[str, Any]],
        keep_totals: bool = False,
    ) -> None:
        self._folder, self._every, self._plant, self._extras = folder, every, plant, extras
        layout = manifest.layout
        self._keep_totals, self._load_kw = keep_totals, layout.load_kw
        self._checksums: dict[str, Checksum] = {}
        width = len(layout.nodes) + len(layout.rated) + 3 * len(layout.inverters.ids) + 100
        self._block_steps = max(_BLOCK_VALUES // width, 4)
        self._summary = RunningSummary(layout)
        self._readings: deque[Reading] = deque()
        self.loop_rows: deque[LoopRow] = deque()
        self.input_log: deque[bytes] = deque()
        self.events: deque[Event] = deque()
        self.stays: deque[Stay] = deque()
        self._streams: dict[str, StreamWriter] = {}
        self._wake, self._written, self._closing = threading.Event(), threading.Event(), False
        self._error: Exception | None = None
        self._process = {"pid": (me := psutil.Process()).pid, "started": me.create_time()}
        self._progress_at = self._flush_at = 0.0
        self.figures = self._summary.figures()
        try:
            folder.mkdir(parents=True, exist_ok=True)
            (folder / fmt.MANIFEST).write_bytes(msgspec.json.encode(manifest))
            (folder / _RESERVE).write_bytes(bytes(1 << 16))
            self._flush()
        except OSError as error:
            raise self._failure(error) from None
        self._syncer = Syncer(folder)
        self._thread = threading.Thread(target=self._work, name="record", daemon=True)
        self._thread.start()

    def add(self, reading: Reading) -> None:
        if self._error is not None:
            raise self._failure(self._error)
        self._readings.append(reading)
        if len(self._readings) >= 4 * self._block_steps:
            self._wake.set()
            # A disk that cannot keep up slows the run; it never fills the memory.
            while len(self._readings) > 16 * self._block_steps and self._error is None:
                time.sleep(0.001)

    def catch_up(self) -> None:
        """Call when the steps' thread is about to wait, so that writing holds no step up."""
        if len(self._readings) >= self._block_steps or time.perf_counter() > self._flush_at:
            self._wake.set()

    def take_turn(self) -> None:
        """Call from a thread that never waits: sharing the interpreter costs more than turns do."""
        if len(self._readings) >= 3 * self._block_steps:
            self._written.clear()
            self._wake.set()
            self._written.wait(FLUSH_S)

    def close(self, status: str, error: str | None = None) -> dict[str, Any]:
        """Write what is left and the summary, and return the summary."""
        self._closing = True
        self._wake.set()
        self._thread.join()
        for stream in self._streams.values():
            stream.close()
        extras = self._extras()
        (self._folder / _RESERVE).unlink(missing_ok=True)
        self._syncer.close()  # no summary may reach the disk before what it sums up
        if (fault := self._error or self._syncer.error) is not None:
            status, error = "failed", str(self._failure(fault))
        summary = {"status": status, "error": error, **self.figures, **extras}
        with suppress(OSError):  # without a summary, the record reads as failed
            if status != "failed":
                self._follow_checksums()
                write_json(self._folder / fmt.CHECKSUMS, msgspec.to_builtins(self._checksums))
            write_json(self._folder / fmt.SUMMARY, summary)
            (self._folder / fmt.SYNCED_PROGRESS).unlink(missing_ok=True)
            (self._folder / fmt.PROGRESS).unlink()
        return summary

    def _failure(self, error: Exception) -> RunError:
        if not isinstance(error, OSError):
            return RunError(f"The record could not be written: {error!r}")
        return RunError(
            f"{self._folder}: the record cannot be written ({error.strerror or error}).\n"
            "Free some disk space, write to another disk, or thin the record with record.every."
        )

    def _work(self) -> None:
        try:
            while not self._closing:
                self._wake.wait(2 * FLUSH_S)
                self._wake.clear()
                self._flush()
                self._written.set()
                if self._syncer.error is not None:
                    raise self._syncer.error
            self._flush()
        except Exception as error:  # reported by the next `add`, in the run's own thread
            self._error = error

    def _flush(self) -> None:
        self._flush_at = time.perf_counter() + FLUSH_S
        for _ in range(-(-len(self._readings) // self._block_steps)):
            readings = _take(self._readings, self._block_steps)
            block = Block.gather(
                readings, self._plant.losses_kw(readings), self._plant.loading_pu(readings)
            )
            if self._keep_totals:
                totals = [block.scalars["head_kw"], block.net_load_kw(self._load_kw)]
                self._stream(fmt.TOTALS, fmt.TOTALS_SCHEMA).write(totals)
            if len((columns := block.columns(self._every))[0]):
                self._stream(fmt.STEPS, fmt.STEPS_SCHEMA).write(columns)
            self._summary.add(block)
        if rows := _take(self.loop_rows):
            kinds = (np.int64, np.float32, np.float32, np.bool_)
            self._stream(fmt.LOOP, fmt.LOOP_SCHEMA).write(
                [np.array(c, kind) for c, kind in zip(zip(*rows, strict=True), kinds, strict=True)]
            )
        if frames := _take(self.input_log):
            self._stream(fmt.INPUT_LOG, fmt.INPUT_LOG_SCHEMA).write([frames])
        stays = _take(self.stays)
        for stay in stays:
            self._summary.add_stay(stay)
        for name, lines in ((fmt.STAYS, stays), (fmt.EVENTS, _take(self.events))):
            if lines:
                self._checksums.setdefault(name, Checksum())
                with (self._folder / name).open("ab") as file:
                    file.write(msgspec.json.Encoder().encode_lines(lines))
        if self._closing or time.perf_counter() > self._progress_at:
            self._progress_at = time.perf_counter() + FLUSH_S / 2
            self._follow_checksums()
            self.figures = self._summary.figures()
            progress = {"process": self._process, **self.figures, **self._extras()}
            with suppress(PermissionError):  # on Windows a reader can keep it; the next will do
                draft = (self._folder / fmt.PROGRESS).with_suffix(".tmp")
                draft.write_bytes(_as_json(progress))
                move_into_place(draft, self._folder / fmt.PROGRESS)

    def _follow_checksums(self) -> None:
        """Keep up as the files grow, so that the end of a long run need not read them again."""
        for name, checksum in self._checksums.items():
            checksum.extend(self._folder / name)

    def _stream(self, name: str, schema: Any) -> StreamWriter:
        if name not in self._streams:
            self._streams[name] = StreamWriter(self._folder / name, schema)
            self._checksums[name] = Checksum()
        return self._streams[name]
