"""Sends a record to InfluxDB. Points that are already there are replaced, not doubled."""

import time
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import closing
from dataclasses import dataclass, field
from functools import partial

from gridloop_federates.influx.client import InfluxClient, PointsRefused, Unavailable
from gridloop_federates.influx.points import BATCH_POINTS, RECORD_COLUMNS, Points, Steps
from gridloop_federates.influx.progress import SPOOL
from gridloop_federates.influx.schedule import LogSchedule
from gridloop_federates.influx.settings import InfluxSettings
from gridloop_federates.influx.spool import Spool
from gridloop_federates.record.reader import Record
from gridloop_feeders.base.errors import RunError

_PAUSES_S = (0.2, 1.0)  # between tries, unless the server says how long
_MOST_WAITS = 100  # for one batch, when it does


@dataclass
class Backfilled:
    points: int = 0  # that the record gave
    refused: Counter[str] = field(default_factory=Counter)  # the most points lost, by reason


def backfill(
    record: Record, settings: InfluxSettings, speed: float | str, tell: Callable[[str], None]
) -> Backfilled:
    """Send the record. What the server refuses is counted, and the rest is sent all the same.

    The spool goes first, since a thinned record lacks some of its steps.
    """
    spool, result = Spool(record.folder / SPOOL, float("inf")), Backfilled()
    with closing(InfluxClient(settings)) as client:
        try:
            while spool.waiting:
                _insist(partial(spool.send, client), tell)
            spool.tidy()
            if spool.lost:
                result.refused[f"in the spool, {spool.loss}"] = spool.lost
            for count, lines in _batches(record, settings, speed):
                result.points += count
                try:
                    _insist(partial(client.write, lines), tell)
                except PointsRefused as error:
                    result.refused[str(error)] += error.points
        except Unavailable as error:
            raise RunError(
                f"InfluxDB at {settings.url} did not take the points ({error}).\n"
                "Put that right and run this again: no point is written twice."
            ) from None
    return result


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


def _insist(request: Callable[[], None], tell: Callable[[str], None]) -> None:
    pauses_s = list(_PAUSES_S)
    for _ in range(_MOST_WAITS):
        try:
            request()
            return
        except Unavailable as error:
            if error.retry_after_s:
                tell(f"InfluxDB asks for a wait of {error.retry_after_s:,.0f} s ({error}).")
            elif not pauses_s:
                raise
            time.sleep(error.retry_after_s or pauses_s.pop(0))
    request()
