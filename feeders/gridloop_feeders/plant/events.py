"""Disturbances that a scenario scripts: `[[events]]`, told apart by `kind`."""

import math
from collections.abc import Sequence
from typing import Annotated, Generic, TypeVar

from gridloop_feeders.base.sections import Duration, Section, doc


class _Event(Section, frozen=True, kw_only=True, tag_field="kind"):
    at: Annotated[Duration, doc("Time after the start of the run.")]
    duration: Annotated[Duration | None, doc("How long it lasts; by default to the end.")] = None

    @property
    def kind(self) -> str:
        return str(self.__struct_config__.tag)

    def describe(self) -> str:
        return self.kind.replace("_", " ")

    @property
    def end_s(self) -> float:
        return math.inf if self.duration is None else self.at + self.duration


class VoltageSag(_Event, frozen=True, tag="voltage_sag"):
    source_pu: Annotated[float, doc("Voltage of the source meanwhile.", gt=0, le=2)]


class LoadStep(_Event, frozen=True, tag="load_step"):
    factor: Annotated[float, doc("Multiplies the loads, on top of the load trace.", ge=0)]
    loads: Annotated[tuple[str, ...], doc("Names of the loads; by default all.")] = ()


class InverterTrip(_Event, frozen=True, tag="inverter_trip"):
    inverters: Annotated[tuple[str, ...], doc("Ids of the inverters; by default all.")] = ()


class Switch(_Event, frozen=True, tag="switch"):
    line: Annotated[str, doc("Name of the line or switch in the model.")]
    closed: Annotated[bool, doc("Its state meanwhile.")]

    def describe(self) -> str:
        return f"switch ({self.line} {'closed' if self.closed else 'open'})"


class MeterNoise(_Event, frozen=True, tag="meter_noise"):
    noise_pu: Annotated[float, doc("Standard deviation added to voltage readings.", gt=0, le=1)]


class LinkDelay(_Event, frozen=True, tag="link_delay"):
    delay: Annotated[Duration, doc("Simulated time by which setpoints arrive late.")]


class LinkLoss(_Event, frozen=True, tag="link_loss"):
    fraction: Annotated[float, doc("Share of the steps whose setpoints are lost.", gt=0, le=1)]


class LinkOutage(_Event, frozen=True, tag="link_outage"):
    """No measurement reaches the controller, and no setpoint the devices."""


PlantEvent = VoltageSag | LoadStep | InverterTrip | Switch | MeterNoise
LinkEvent = LinkDelay | LinkLoss | LinkOutage
ScriptedEvent = PlantEvent | LinkEvent

E = TypeVar("E", bound=_Event)


class Schedule(Generic[E]):
    """Tracks which events are under way as time goes forward."""

    def __init__(self, events: Sequence[E]) -> None:
        self._events = sorted(events, key=lambda event: event.at)
        self._next_s = -math.inf
        self.active: list[E] = []

    def advance(self, time_s: float) -> list[str]:
        """Move to `time_s`, and say which events ended and began."""
        time_s += 1e-9  # k * step can fall a rounding error short of the time that it means
        if time_s < self._next_s:
            return []
        edges = [edge for event in self._events for edge in (event.at, event.end_s)]
        self._next_s = min((edge for edge in edges if edge > time_s), default=math.inf)
        before, self.active = self.active, [e for e in self._events if e.at <= time_s < e.end_s]
        changes = [(event, "ended") for event in before if event not in self.active]
        changes += [(event, "began") for event in self.active if event not in before]
        return [f"Scripted {event.describe()} {verb}" for event, verb in changes]
