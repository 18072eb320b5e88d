"""The feeder's side of the state: standing orders, and the sessions of chargers on MQTT."""

from collections.abc import Collection, Mapping
from pathlib import Path

from gridloop_controller.base.events import Event
from gridloop_federates.messages.layout import Layout
from gridloop_federates.state.orders import KeptOrders
from gridloop_federates.state.sessions import KeptSessions
from gridloop_federates.state.store import StateStore


class FeederState:
    """`restored` has the events that the run begins with; its commands are the standing orders."""

    def __init__(
        self,
        folder: Path,
        layout: Layout,
        scenario: Mapping[str, object],
        chargers: Collection[int],
    ) -> None:
        self.store = StateStore(folder)
        self.orders = KeptOrders(self.store, layout, scenario)
        self.sessions = KeptSessions(self.store, layout, chargers)
        self.restored: list[Event] = [*self.orders.restore(), *self.sessions.restore()]

    def close(self) -> None:
        self.sessions.save()
        self.store.close()
