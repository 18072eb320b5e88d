"""The operator's standing orders, from one run to the next."""

from collections.abc import Iterable, Mapping
from datetime import datetime, timedelta
from typing import Annotated

import msgspec

from gridloop_controller.base.events import Event
from gridloop_controller.operator import commands as cmd
from gridloop_federates.messages.command_log import command_of, describe
from gridloop_federates.messages.layout import Layout
from gridloop_federates.state.store import StateStore

_NAME = "orders"
RESTORED = "restored"  # in the data of a command that a run begins with
SHADOW, LOADS, VOLTAGE = "control.shadow", "control.loads", "control.voltage"
LIMITS = "feeder.voltage_limits_pu"


class _Order(msgspec.Struct, frozen=True):
    command: cmd.Command
    time: Annotated[datetime, msgspec.Meta(tz=True)]  # from which its duration counts
    given: str  # the wall-clock time of the operator's command


class _Kept(msgspec.Struct, frozen=True):
    scenario: dict[str, str]
    orders: list[_Order]


class KeptOrders:
    """`scenario` has the values of the keys that orders stand in for. An edit to one wins."""

    def __init__(self, store: StateStore, layout: Layout, scenario: Mapping[str, object]) -> None:
        self._store, self._start = store, layout.start
        self._scenario = {key: str(value) for key, value in scenario.items()}
        fleets = (layout.inverters, layout.batteries, layout.chargers)
        self._devices = {name for fleet in fleets for name in fleet.ids}

    def restore(self) -> list[Event]:
        """Return a command at the first step for each order that stands, and a note for others."""
        if (kept := self._store.read(_NAME, _Kept)) is None:
            return []
        edited = [key for key, value in self._scenario.items() if kept.scenario.get(key) != value]
        events = [self._event(order, edited) for order in _in_force(kept.orders)]
        self.save(events)
        return events

    def save(self, standing: Iterable[Event]) -> None:
        orders = [
            _Order(
                command=command,
                time=self._start + timedelta(seconds=event.time_s),
                given=str(event.data.get("given", "")),
            )
            for event in standing
            if (command := command_of(event)) is not None
        ]
        self._store.write(_NAME, _Kept(self._scenario, orders))

    def _event(self, order: _Order, edited: list[str]) -> Event:
        command, lapsed = order.command, None
        if isinstance(command, cmd.Override):
            left_s = command.duration_s - max((self._start - order.time).total_seconds(), 0)
            if command.device not in self._devices:
                lapsed = "the scenario no longer has that device"
            elif left_s <= 0:
                lapsed = "its time ran out meanwhile"
            else:
                command = msgspec.structs.replace(command, duration_s=round(left_s, 3) or left_s)
        for key in set(_keys_of(command)).intersection(edited):
            lapsed = f"the scenario's {key} has changed"
        if lapsed is not None:
            text = f"An order of an earlier run has lapsed, as {lapsed}: {describe(order.command)}"
            return Event(0, 0.0, "state", text, {})
        data = {"command": msgspec.to_builtins(command), "given": order.given, RESTORED: True}
        return Event(0, 0.0, "command", f"{describe(command)}, by an order of an earlier run", data)


def _in_force(orders: list[_Order]) -> list[_Order]:
    """Going into the safe state or out of it ends every override."""
    kept: list[_Order] = []
    for order in orders:
        if isinstance(order.command, cmd.SafeState):
            kept = [each for each in kept if not isinstance(each.command, cmd.Override)]
        if order.command != cmd.SafeState(on=False):
            kept.append(order)
    return kept


def _keys_of(command: cmd.Command) -> list[str]:
    """An order given in shadow was not meant for equipment, unless it is to leave that alone."""
    match command:
        case cmd.SafeState():
            return []
        case cmd.SetMode(loads=loads, voltage=voltage):
            return [SHADOW, *(key for key, mode in ((LOADS, loads), (VOLTAGE, voltage)) if mode)]
        case cmd.SetLimits():
            return [SHADOW, LIMITS]
    return [SHADOW]
