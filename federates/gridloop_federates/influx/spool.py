"""Points on their way to InfluxDB: a bounded folder of gzipped line protocol, oldest first.

Every point passes through it, so none is lost with its process. Two processes can drain one spool
at once, because sending a file twice does no harm.
"""

import gzip
import os
import re
import threading
import time
import zlib
from collections import deque
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

from gridloop_federates.influx.client import InfluxClient, PointsRefused, pack
from gridloop_federates.influx.points import BATCH_POINTS
from gridloop_feeders.base.files import move_into_place

_NAME = re.compile(r"\d+-\d+-(\d+)\.lp\.gz")  # time, process, points
_BLOCK_BYTES = 4096  # a file takes whole blocks of the disk


class _Segment(NamedTuple):
    path: Path
    points: int
    size: int


class Spool:
    """One thread may `put` while another calls `send`."""

    def __init__(self, folder: Path, most_bytes: float) -> None:
        self._folder, self._most_bytes = folder, most_bytes
        self._segments: deque[_Segment] = deque()
        self._lock = threading.Lock()
        self._size = 0
        self.waiting = self.sent = self.lost = 0  # points
        self.loss = ""  # the latest reason why points were lost
        self.adopt()

    def adopt(self) -> None:
        """If nothing is waiting, take over what another process has left."""
        with self._lock, suppress(OSError):
            for path in () if self._segments else sorted(self._folder.iterdir()):
                if found := _NAME.fullmatch(path.name):
                    self._append(path, int(found[1]), path.stat().st_size)

    def put(self, points: int, lines: bytes) -> None:
        packed = pack(lines)
        path = self._folder / f"{time.time_ns():020}-{os.getpid()}-{points}.lp.gz"
        draft = path.with_suffix(".tmp")
        with self._lock:
            try:
                self._folder.mkdir(parents=True, exist_ok=True)
                draft.write_bytes(packed)
                move_into_place(draft, path)
            except OSError as error:
                self._lose(points, f"the spool cannot be written: {error.strerror}")
                _remove(draft)
                return
            self._append(path, points, len(packed))
            while self._size > self._most_bytes and len(self._segments) > 1:
                self._lose(self._pop().points, "the spool was full, see influxdb.spool_mb")

    def send(self, client: InfluxClient) -> None:
        """Send the oldest points. If that raises `Unavailable`, they stay."""
        with self._lock:
            batch, points = list[_Segment](), 0
            for segment in self._segments:
                if batch and points + segment.points > BATCH_POINTS:
                    break
                batch.append(segment)
                points += segment.points
        texts = {segment: _read(segment.path) for segment in batch}
        refusal, taken = None, 0
        try:
            if lines := b"".join(filter(None, texts.values())):
                client.write(lines)
        except PointsRefused as error:
            refusal = error
        with self._lock:
            while self._segments and self._segments[0] in texts:  # `put` may have dropped some
                segment = self._pop()
                if texts[segment] is None:
                    self._lose(segment.points, "a file was damaged")
                else:
                    taken += segment.points
            if refusal is not None:
                self._lose(
                    refused := min(refusal.points, taken), f"the server refused them: {refusal}"
                )
                taken -= refused
            self.sent += taken

    def tidy(self) -> None:
        with suppress(OSError):  # it is not empty
            self._folder.rmdir()

    def _append(self, path: Path, points: int, size: int) -> None:
        self._segments.append(_Segment(path, points, size + -size % _BLOCK_BYTES))
        self.waiting += points
        self._size += self._segments[-1].size

    def _pop(self) -> _Segment:
        segment = self._segments.popleft()
        self.waiting -= segment.points
        self._size -= segment.size
        _remove(segment.path)
        return segment

    def _lose(self, points: int, reason: str) -> None:
        self.lost, self.loss = self.lost + points, reason


def _read(path: Path) -> bytes | None:
    try:
        return gzip.decompress(path.read_bytes()) or None
    except FileNotFoundError:  # another process has sent it
        return b""
    except (OSError, EOFError, zlib.error):
        return None


def _remove(path: Path) -> None:
    with suppress(OSError):
        path.unlink()
