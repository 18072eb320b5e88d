"""The controller's end of InfluxDB logging. Another process formats, spools and sends."""

import shlex
import threading
from collections import deque
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import partial
from pathlib import Path

from gridloop_federates.influx.progress import DRAIN_S, SPOOL, Progress
from gridloop_federates.influx.schedule import LogSchedule
from gridloop_federates.influx.settings import InfluxSettings
from gridloop_federates.messages.frames import Context, MeasurementCodec
from gridloop_federates.messages.layout import Layout
from gridloop_federates.processes.child import Parent
from gridloop_federates.processes.parent import Process
from gridloop_federates.record.format import MANIFEST
from gridloop_feeders.base.errors import RunError
from gridloop_feeders.model.signals import Measurement

_START_S = 30.0
_HANDOVER_S = 0.2
_MESSAGE_BYTES = 1 << 18  # packing this much holds the interpreter for under half a millisecond
_BACKLOG_BYTES = 64 << 20  # beyond this the writer has fallen behind, and steps are skipped
_BEHIND_POINTS = 50_000


def _write(
    settings: InfluxSettings, layout: Layout, speed: float | str, folder: Path, parent: Parent
) -> None:
    from gridloop_federates.influx.worker import serve

    serve(settings, layout, speed, folder, parent)


class InfluxLog:
    """`folder` is the record's. Call `add`, `use` and `close` from one thread."""

    def __init__(
        self,
        settings: InfluxSettings,
        layout: Layout,
        run: str,
        folder: Path,
        speed: float | str = "max",
    ) -> None:
        self._settings, self._folder = settings, folder
        self._schedule = LogSchedule.of(settings, layout, speed)
        self._context = Context(run)
        self._queue: deque[tuple[Measurement, Context]] = deque()
        numbers = len(layout.nodes) + 5 * len(layout.inverters.ids) + 200  # in a step, roughly
        self._most_steps = _BACKLOG_BYTES // (8 * numbers)
        self._added = self._skipped = 0
        self._closing = threading.Event()
        self._writer = Process("InfluxDB writer")
        work = partial(_write, settings, layout, speed, folder / SPOOL)
        self._thread = threading.Thread(target=self._hand_over, args=(work,), daemon=True)
        self._thread.start()

    def wait_until_ready(self) -> None:
        with suppress(RunError):  # `state` shows it, and the run goes on
            self._writer.take("ready", _START_S)

    def use(self, run: str) -> None:
        """Tag the points that follow with this run."""
        if run != self._context.run:
            self._context = Context(run)

    def add(self, measurement: Measurement) -> None:
        """Queue a step's points. This never waits."""
        if not self._schedule.wants(measurement.step):
            return
        if self._added - self._progress.taken > self._most_steps:
            self._skipped += 1
        else:
            self._queue.append((measurement, self._context))
            self._added += 1

    @property
    def state(self) -> str:
        progress = self._progress
        if self._writer.status is not None:
            return "stopped"
        if progress.trouble or progress.waiting > _BEHIND_POINTS:
            return (
                f"{'down' if progress.trouble else 'behind'}, {progress.waiting:,} points spooled"
            )
        if progress.lost:
            return f"{progress.lost:,} points lost"
        return f"{self._skipped:,} steps skipped" if self._skipped else "ok"

    def close(self) -> str | None:
        """Send what can be sent within a few seconds. Say what the database lacks, if anything."""
        self._closing.set()
        with suppress(RunError):
            self._writer.take("finished", DRAIN_S + 1)
        progress, lacks = self._progress, []
        died = self._writer.status not in (None, 0)
        self._writer.stop(grace_s=0)
        self._thread.join()
        if died:
            lacks.append(f"the later steps ({self._writer.obituary().rstrip('.')})")
        elif self._skipped or progress.taken < self._added:
            lacks.append("some steps (they came faster than they could be written)")
        if progress.waiting:
            lacks.append(
                f"{progress.waiting:,} spooled points ({progress.trouble or 'it is slow'})"
            )
        if progress.lost:
            lacks.append(f"up to {progress.lost:,} points ({progress.loss})")
        return self.advice(" and ".join(lacks)) if lacks else None

    def advice(self, lacking: str) -> str:
        run = shlex.quote(str(self._folder)) if (self._folder / MANIFEST).exists() else "RUN"
        return (
            f"InfluxDB at {self._settings.url} lacks {lacking}.\n"
            f"Send them from the record with: gridloop backfill {run}"
        )

    @property
    def _progress(self) -> Progress:
        return self._writer.said.get("progress") or Progress()

    def _hand_over(self, work: Callable[[Parent], None]) -> None:
        self._writer.send(work)
        codec, closing = MeasurementCodec(), False
        while not closing:
            closing = self._closing.wait(_HANDOVER_S)
            message, size = [], 0
            for left in reversed(range(len(self._queue))):
                message.append(codec.pack(*self._queue.popleft()))
                size += len(message[-1])
                if size > _MESSAGE_BYTES or not left:
                    self._writer.send(message)
                    message, size = [], 0
        self._writer.send([])


@contextmanager
def influx_log(
    settings: InfluxSettings,
    layout: Layout,
    run: str,
    folder: Path,
    tell: Callable[[str], None],
    *,
    speed: float | str,
    restarted: bool = False,
) -> Iterator[InfluxLog | None]:
    """Log for as long as the block lasts, if the scenario names a database."""
    if settings.url is None:
        yield None
        return
    log = InfluxLog(settings, layout, run, folder, speed)
    try:
        if not restarted:  # a restart is in a hurry
            log.wait_until_ready()
        yield log
    finally:
        advice = log.close()
        if advice is None and restarted:
            advice = log.advice("the steps that passed while the controller restarted")
        if advice is not None:
            tell(advice)
