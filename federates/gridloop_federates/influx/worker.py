"""The process that logs to InfluxDB: one thread fills the spool, and another drains it."""

import os
import threading
import time
from contextlib import suppress
from itertools import groupby
from pathlib import Path

from gridloop_federates.influx.client import InfluxClient, Unavailable
from gridloop_federates.influx.points import Points, Steps
from gridloop_federates.influx.progress import DRAIN_S, Progress
from gridloop_federates.influx.schedule import LogSchedule
from gridloop_federates.influx.settings import InfluxSettings
from gridloop_federates.influx.spool import Spool
from gridloop_federates.messages.frames import MeasurementCodec
from gridloop_federates.messages.layout import Layout
from gridloop_federates.processes.child import Parent

_IDLE_S = 0.25
_RETRY_S = (0.1, 2.0)
_NICENESS = 10


class InfluxWorker:
    def __init__(self, settings: InfluxSettings, folder: Path, parent: Parent) -> None:
        self._client, self._parent = InfluxClient(settings), parent
        self._spool = Spool(folder, settings.spool_mb * 1e6)
        self._wake, self._telling = threading.Event(), threading.Lock()
        self._taken = 0
        self._trouble: str | None = None

    def serve(self, points: Points) -> None:
        sender = threading.Thread(target=self._keep_sending, name="influxdb", daemon=True)
        sender.start()
        self._parent.tell("ready")
        codec = MeasurementCodec()
        with suppress(EOFError):
            while frames := self._parent.next_message():
                for run, group in groupby(map(codec.unpack, frames), lambda pair: pair[1].run):
                    for batch in points.batches(Steps.measured([m for m, _ in group]), run):
                        self._spool.put(*batch)
                self._taken += len(frames)
                self._tell()
                if self._trouble is None:
                    self._wake.set()
        self._finish()

    def _finish(self) -> None:
        deadline = time.perf_counter() + DRAIN_S
        while self._spool.waiting and time.perf_counter() < deadline:
            self._wake.set()
            time.sleep(0.05)
        self._spool.tidy()
        self._tell()
        self._parent.tell("finished")

    def _keep_sending(self) -> None:
        pause_s = _RETRY_S[0]
        while True:
            self._wake.clear()
            self._spool.adopt()
            try:
                while self._spool.waiting:
                    self._spool.send(self._client)
                    self._trouble, pause_s = None, _RETRY_S[0]
                    self._tell()
            except Unavailable as error:
                self._trouble, pause_s = str(error), min(2 * pause_s, _RETRY_S[1])
                self._tell()
                time.sleep(error.retry_after_s)  # not even the run's end cuts this short
            self._wake.wait(pause_s if self._trouble else _IDLE_S)

    def _tell(self) -> None:
        spool = self._spool
        with self._telling:  # so that older news never follows newer
            progress = Progress(self._taken, spool.waiting, self._trouble, spool.lost, spool.loss)
            self._parent.tell("progress", progress)


def serve(
    settings: InfluxSettings, layout: Layout, speed: float | str, folder: Path, parent: Parent
) -> None:
    points = Points(settings, layout, LogSchedule.of(settings, layout, speed))
    writer = InfluxWorker(settings, folder, parent)
    if speed != "max" and hasattr(os, "nice"):  # deadlines come first
        os.nice(_NICENESS)
    writer.serve(points)
