"""The readings of a field plant: from equipment, and from users' own MQTT topics."""

import math
import time
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from datetime import datetime
from typing import Any

import msgspec
import numpy as np

from gridloop_federates.devices.adapter import Link, Trouble
from gridloop_federates.devices.settings import EquipmentEntry, TopicMeter
from gridloop_federates.messages.frames import Rejected
from gridloop_feeders.base.arrays import Matrix, Vector
from gridloop_feeders.plant.device_reports import REPORT_COLUMNS

VOLTS = REPORT_COLUMNS  # the column after those of a device's report
_MOST_BYTES = 65_536
_EPOCH_MS_FROM = 1e11  # as seconds this is the year 5138; as milliseconds, 1973


@dataclass(frozen=True)
class Source:
    """Where one point of the plant is read: on a topic, or in a column of a link's report."""

    name: str
    factor: float  # to the plant's unit
    bounds: tuple[float, float]  # of what can be true, in that unit
    meter: TopicMeter | None = None
    link: int = 0
    column: int = 0


class FieldMeters:
    def __init__(self, sources: Sequence[Source], links: Sequence[Link[EquipmentEntry]]) -> None:
        self._sources, self._links = sources, links
        self._topic_rows: dict[str, list[int]] = defaultdict(list)
        for row, source in enumerate(sources):
            if source.meter is not None:
                self._topic_rows[source.meter.topic].append(row)
        self._linked = np.flatnonzero([source.meter is None for source in sources])
        self._cells = tuple(
            np.array([(s.link, s.column) for s in sources if s.meter is None], np.intp)
            .reshape(-1, 2)
            .T
        )
        self._factor = np.array([source.factor for source in sources])
        self._low, self._high = np.array([source.bounds for source in sources]).reshape(-1, 2).T
        self._max_age_s = np.array([s.meter.max_age if s.meter else np.inf for s in sources])
        self._value, self._read_at = np.full((2, len(sources)), np.nan)
        self._faults: dict[int, str] = {}
        self._began: float | None = None

    def hears(self, topic: str) -> bool:
        return topic in self._topic_rows

    def receive(self, topic: str, payload: bytes, arrived: float, retained: bool) -> None:
        """A message may hold only some of its topic's fields. One with none of them is refused."""
        rows, taken = self._topic_rows[topic], False
        try:
            if len(payload) > _MOST_BYTES:
                raise ValueError
            message = msgspec.json.decode(payload)
        except (ValueError, RecursionError):
            self._faults.update(dict.fromkeys(rows, "its last message was not JSON"))
            raise Rejected("malformed") from None
        for row in rows:
            meter = self._sources[row].meter
            assert meter is not None
            try:
                if retained and meter.time_field is None:
                    raise ValueError("a retained message has no age unless `time_field` is given")
                value = _number(_pick(message, meter.field))
                age_s = _age_s(_pick(message, meter.time_field)) if meter.time_field else 0.0
            except ValueError as fault:
                self._faults[row] = str(fault)
                continue
            self._faults.pop(row, None)
            if not arrived - age_s < self._read_at[row]:
                self._value[row], self._read_at[row] = value, arrived - age_s
            taken = True
        if not taken:
            raise Rejected("retained" if retained else "malformed")

    def read(
        self, table: Matrix, volts: Vector, ages_s: Vector, now: float, troubles: list[Trouble]
    ) -> Matrix:
        """Return each point's value and age, and add to `troubles`. An unusable value is NaN."""
        self._began = now if self._began is None else self._began
        raw, age_s = self._value.copy(), now - self._read_at
        raw[self._linked] = np.column_stack((table, volts))[self._cells]
        age_s[self._linked] = ages_s[self._cells[0]]
        value = raw * self._factor
        stale = np.where(np.isnan(age_s), now - self._began, age_s) > self._max_age_s
        absurd = ((value < self._low) | (value > self._high)) & ~stale
        troubles += [self._stale(row) for row in np.flatnonzero(stale).tolist()]
        troubles += [self._absurd(row, raw[row]) for row in np.flatnonzero(absurd).tolist()]
        value[stale | absurd] = np.nan
        return np.column_stack((value, age_s))

    def never_heard(self) -> list[str]:
        unread = zip(self._sources, np.isnan(self._read_at), strict=True)
        return [source.name for source, never in unread if never and source.meter is not None]

    def _stale(self, row: int) -> Trouble:
        source = self._sources[row]
        assert source.meter is not None
        text = f"has had no reading on {source.meter.topic} for {source.meter.max_age}"
        if row in self._faults:
            return Trouble(source.name, "nonsense", f"{text}: {self._faults[row]}")
        return Trouble(source.name, "absent", text)

    def _absurd(self, row: int, raw: float) -> Trouble:
        source = self._sources[row]
        if source.meter is not None:
            text = f"reads {raw:.6g} on {source.meter.topic}, which cannot be. Check its `unit`"
            return Trouble(source.name, "nonsense", text)
        text = f"reads {raw * source.factor:.3g} as `{source.name}`, which cannot be"
        remedy = ". Give its `nominal_v`" if source.column == VOLTS else ""
        return Trouble(self._links[source.link].device.id, "nonsense", text + remedy)


def _pick(message: Any, path: str | None) -> Any:
    """Follow a path such as `phases.0.volts`. A key may itself hold a dot."""
    while path:
        if isinstance(message, dict) and path in message:
            return message[path]
        key, _, path = path.partition(".")
        try:
            message = message[int(key) if isinstance(message, list) else key]
        except (LookupError, TypeError, ValueError):
            raise ValueError(f"its last message had no field {key!r}") from None
    return message


def _number(value: Any) -> float:
    try:
        if math.isfinite(number := float(value)):
            return number
    except (TypeError, ValueError, OverflowError):
        pass
    raise ValueError("its last value was no number")


def _age_s(stamp: Any) -> float:
    """A meter whose clock is ahead of ours gives fresh readings, not ones from the future."""
    try:
        epoch_s = _number(stamp)
        epoch_s /= 1e3 if epoch_s > _EPOCH_MS_FROM else 1
    except ValueError:
        try:
            epoch_s = datetime.fromisoformat(stamp).timestamp()
        except (TypeError, ValueError, OverflowError):
            raise ValueError("its time was neither ISO 8601 nor seconds since 1970") from None
    return max(time.time() - epoch_s, 0.0)
