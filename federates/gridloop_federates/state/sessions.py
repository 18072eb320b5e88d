"""The cars that chargers have announced on MQTT, from one run to the next."""

import math
from collections.abc import Collection
from datetime import datetime, timedelta
from typing import Annotated

import msgspec

from gridloop_controller.base.events import Event
from gridloop_federates.messages.layout import Layout
from gridloop_federates.state.store import StateStore
from gridloop_feeders.model.signals import Measurement
from gridloop_feeders.plant.chargers import Announcement

_NAME = "sessions"
_SAVE_EVERY_S = 2.0  # a restart forgets no more charging than this
LEAST_KWH = 1e-6  # an announcement of no energy would mean that the car has left

# By the index of a charger: the name of the session that it last told of, and whether that began.
Announced = dict[int, tuple[str, bool]]


class _Car(msgspec.Struct, frozen=True):
    session: str  # the charger's own name for it, to know a repeat by
    departure: Annotated[datetime, msgspec.Meta(tz=True)]
    remaining_kwh: Annotated[float, msgspec.Meta(ge=0, le=1e6)]
    max_kw: Annotated[float, msgspec.Meta(ge=0, le=1e9)]


class KeptSessions:
    """`chargers` has the indices of those on MQTT, whose adapter keeps `announced` up to date.

    Nothing is known of what a car drew while the program was down, so it is still owed that.
    """

    def __init__(self, store: StateStore, layout: Layout, chargers: Collection[int]) -> None:
        self._store, self._start, self._ids = store, layout.start, layout.chargers.ids
        self._index_of = {self._ids[index]: index for index in chargers}
        self.announced: Announced = {}
        self._returning: list[Announcement] = []
        self._state: Measurement | None = None
        self._in_state: Announced = {}  # as `announced` was at that step
        self._save_at_s = -math.inf
        self._saved: dict[str, _Car] = {}

    def restore(self) -> list[Event]:
        """Make ready the cars that have not yet left, and return a note on each."""
        notes, self._saved = [], self._store.read(_NAME, dict[str, _Car]) or {}
        for name, car in self._saved.items():
            departure_s = (car.departure - self._start).total_seconds()
            if (index := self._index_of.get(name)) is None:
                fate = "is dropped: that is no longer a charger on MQTT"
            elif departure_s <= 0:
                fate = "has ended meanwhile"
            else:
                fate, self.announced[index] = "goes on", (car.session, True)
                self._returning.append(
                    Announcement(
                        charger=index,
                        departure_s=departure_s,
                        energy_kwh=max(car.remaining_kwh, LEAST_KWH),
                        max_kw=car.max_kw,
                    )
                )
            notes.append(Event(0, 0.0, "state", session_note(name, car.remaining_kwh, fate), {}))
        return notes

    def take_returning(self) -> list[Announcement]:
        returning, self._returning = self._returning, []
        return returning

    def follow(self, state: Measurement) -> None:
        """Call after each step."""
        self._state = state
        if self.announced != self._in_state or state.time_s >= self._save_at_s:
            self._in_state, self._save_at_s = dict(self.announced), state.time_s + _SAVE_EVERY_S
            self.save()

    def save(self) -> None:
        if (state := self._state) is None:
            return
        plugged = {
            self._ids[index]: _Car(
                session=self._in_state[index][0],
                departure=self._start + timedelta(seconds=float(state.cars.departure_s[at])),
                remaining_kwh=float(state.car_remaining_kwh[at]),
                max_kw=float(state.cars.max_kw[at]),
            )
            for at, index in enumerate(state.cars.charger.tolist())
            # A car that has come since, and was never announced, asks for nothing.
            if self._in_state.get(index, ("", False))[1] and state.cars.energy_kwh[at] > 0
        }
        if plugged != self._saved:
            self._store.write(_NAME, plugged)
            self._saved = plugged


def session_note(charger: str, remaining_kwh: float, fate: str) -> str:
    return f"The session at {charger}, with {remaining_kwh:.1f} kWh to go, {fate}"
