"""Sends a record to InfluxDB. Points that are already there are replaced, not doubled."""

import time
from collections.abc import Callable, Iterator
from contextlib import closing
from functools import partial

from gridloop_federates.influx.client import InfluxClient, PointsRefused, Unavailable, pack
from gridloop_federates.influx.points import BATCH_POINTS, RECORD_COLUMNS, Points, Steps
from gridloop_federates.influx.progress import SPOOL
from gridloop_federates.influx.schedule import LogSchedule
from gridloop_federates.influx.settings import InfluxSettings
from gridloop_federates.influx.spool import Spool
from gridloop_federates.record.reader import Record
from gridloop_feeders.base.errors import RunError

_PAUSES_S = (0.2, 1.0)


def backfill(record: Record, settings: InfluxSettings, speed: float | str) -> int:
    """Send the record, and return how many points it gave.

    The spool goes first, since a thinned record lacks some of its steps.
    """
    spool, sent = Spool(record.folder / SPOOL, float("inf")), 0
    with closing(InfluxClient(settings)) as client:
        try:
            while spool.waiting:
                _insist(partial(spool.send, client))
            spool.tidy()
            for count, lines in _batches(record, settings, speed):
                _insist(partial(client.write, pack(lines)))
                sent += count
        except (Unavailable, PointsRefused) as error:
            raise RunError(
                f"InfluxDB at {settings.url} did not take the points ({error}).\n"
                "Put that right and run this again: no point is written twice."
            ) from None
    return sent


def _batches(
    record: Record, settings: InfluxSettings, speed: float | str
) -> Iterator[tuple[int, bytes]]:
    """Yield full requests, although a paced run's record is in many small pieces."""
    points = Points(settings, record.layout, LogSchedule.of(settings, record.layout, speed))
    total, texts = 0, list[bytes]()
    for batch in record.batches(RECORD_COLUMNS):
        for count, lines in points.batches(Steps.recorded(batch), record.manifest.run):
            if total + count > BATCH_POINTS:
                yield total, b"".join(texts)
                total, texts = 0, []
            total += count
            texts.append(lines)
    if total:
        yield total, b"".join(texts)


def _insist(request: Callable[[], None]) -> None:
    for pause_s in _PAUSES_S:
        try:
            request()
            return
        except Unavailable:
            time.sleep(pause_s)
    request()
