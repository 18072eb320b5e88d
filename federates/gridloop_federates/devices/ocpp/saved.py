"""The sessions that outlive a restart."""

import time
from collections.abc import Collection, Iterator, Sequence
from datetime import UTC, datetime

import msgspec

from gridloop_federates.devices.ocpp.connector import Connector, Session
from gridloop_federates.devices.ocpp.payloads import wall_s
from gridloop_federates.messages.layout import Layout
from gridloop_federates.state.sessions import LEAST_KWH, session_note
from gridloop_federates.state.store import StateStore
from gridloop_feeders.model.signals import Measurement

NAME = "ocpp"  # in the store
_LATE_STAY_S = 900.0  # for a car whose departure passed while we were down


class SavedSession(msgspec.Struct, frozen=True):
    transaction: int | str | None
    began: datetime
    departure: datetime
    remaining_kwh: float
    guessed: bool
    register_kwh: float | None  # from which the energy drawn meanwhile is found


class Saved(msgspec.Struct, frozen=True):
    last_transaction: int
    sessions: dict[str, SavedSession]  # by the id of the device


def save(
    connectors: Sequence[Connector], state: Measurement, layout: Layout
) -> dict[str, SavedSession]:
    position = {charger: i for i, charger in enumerate(state.cars.charger.tolist())}
    return {
        connector.device.id: SavedSession(
            transaction=session.transaction,
            began=datetime.fromtimestamp(wall_s(session.began_s), UTC),
            departure=layout.moment(float(state.cars.departure_s[i])),
            remaining_kwh=float(state.car_remaining_kwh[i]),
            guessed=session.guessed,
            register_kwh=connector.meter.register_kwh,
        )
        for connector in connectors
        if (session := connector.session) is not None
        if (i := position.get(connector.device.index)) is not None
    }


def notes(store: StateStore, chargers: Collection[str]) -> Iterator[str]:
    """Say what a central system for these chargers will take up, before it starts."""
    saved = store.read(NAME, Saved)
    for name, kept in saved.sessions.items() if saved else ():
        fate = "goes on" if name in chargers else "is dropped: that is no longer a charger on OCPP"
        yield session_note(name, kept.remaining_kwh, fate)


def restore(connectors: Sequence[Connector], saved: Saved, layout: Layout, now: float) -> None:
    for connector in connectors:
        if (kept := saved.sessions.get(connector.device.id)) is not None:
            began_s = now + kept.began.timestamp() - time.time()
            session = Session(kept.transaction, began_s, heard=False, guessed=kept.guessed)
            departure_s = kept.departure.timestamp() - layout.start.timestamp()
            departure_s = departure_s if departure_s > layout.step_s else _LATE_STAY_S
            connector.resume(session, departure_s, max(kept.remaining_kwh, LEAST_KWH), now)
            connector.meter.register_kwh = kept.register_kwh
            connector.lose_sight()
