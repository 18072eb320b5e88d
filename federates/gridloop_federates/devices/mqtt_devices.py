"""External devices on MQTT: what is sent to them, and what is made of their reports."""

import math
from collections.abc import Callable, Iterator
from typing import Any, TypeVar

import msgspec
import numpy as np

from gridloop_federates.devices.adapter import Device
from gridloop_federates.devices.device_messages import (
    DeviceReport,
    DeviceSetpoint,
    DeviceTerminal,
    SessionAnnouncement,
)
from gridloop_federates.messages.frames import Rejected
from gridloop_federates.messages.layout import Layout
from gridloop_federates.messages.topics import Topics
from gridloop_federates.state.sessions import Announced
from gridloop_feeders.base.arrays import Matrix, Vector
from gridloop_feeders.model.signals import Measurement, Setpoints
from gridloop_feeders.plant.chargers import Announcement
from gridloop_feeders.plant.device_reports import KVAR, KW, REPORT_COLUMNS

T = TypeVar("T")
Message = tuple[str, bytes]

MOST_BYTES = 4096
PLAUSIBLE = 2.0  # a report beyond this many times the rating is a fault, such as W for kW


def setpoint_messages(
    devices: list[Device],
    layout: Layout,
    topics: Topics,
    run: str,
    setpoints: Setpoints,
    valid_for_s: float,
) -> Iterator[Message]:
    """Yield each external device's setpoint, clamped to its rating."""
    s = setpoints
    for device in devices:
        rating, power = device.rating, dict[str, Any]()
        if s.fallback:
            pass
        elif device.kind == "inverter":
            kvar = np.clip(s.inverter_kvar[device.index], *device.kvar_range)
            power["kvar"] = kvar = float(np.clip(kvar, -rating, rating))
            room = min(math.sqrt(rating**2 - kvar**2), device.most_kw)
            power["max_kw"] = float(np.clip(s.inverter_max_kw[device.index], 0, room))
        elif device.kind == "battery":
            power["kw"] = float(np.clip(s.battery_kw[device.index], -rating, rating))
        else:
            power["kw"] = float(np.clip(s.charger_kw[s.charger == device.index].sum(), 0, rating))
        message = DeviceSetpoint(
            run=run,
            step=s.step,
            time=layout.moment(s.step * layout.step_s),
            expires=layout.moment(s.expires_s),
            valid_for_s=valid_for_s,
            fallback=s.fallback,
            **power,
        )
        yield topics.device(device.id, "setpoint"), msgspec.json.encode(message)


class MqttDevices:
    """A `DeviceAdapter`. Until its first report, a device gives nothing.

    Any process can reach the broker, so the controller's sends and the feeder's does the rest.
    """

    def __init__(
        self,
        devices: list[Device],
        layout: Layout,
        topics: Topics,
        run: str,
        timeout_s: float,
        publish: Callable[[str, bytes], None],
        announced: Announced | None = None,
    ) -> None:
        self._devices, self._layout, self._topics = devices, layout, topics
        self._run, self._timeout_s, self._publish = run, timeout_s, publish
        self._rows = {
            topics.device(device.id, what): (row, what)
            for row, device in enumerate(devices)
            for what in ("report", "session")
        }
        self._table = np.full((len(devices), REPORT_COLUMNS), np.nan)
        self._table[:, [KW, KVAR]] = 0
        self._answered = np.full(len(devices), -1)
        self._asked = -1
        self._owing_since = np.full(len(devices), np.nan)  # NaN when up to date
        self._last_session: dict[int, SessionAnnouncement] = {}
        self._announced = {} if announced is None else announced
        self._announcements: list[Announcement] = []

    def send(self, setpoints: Setpoints, valid_for_s: float) -> None:
        for topic, payload in setpoint_messages(
            self._devices, self._layout, self._topics, self._run, setpoints, valid_for_s
        ):
            self._publish(topic, payload)

    def ask(self, state: Measurement, available_kw: Vector, now: float) -> None:
        self._asked = state.step
        self._owing_since[np.isnan(self._owing_since)] = now
        for device in self._devices:
            sun = float(available_kw[device.index]) if device.kind == "inverter" else msgspec.UNSET
            message = DeviceTerminal(
                run=self._run,
                step=state.step,
                time=self._layout.moment(state.time_s),
                step_s=self._layout.step_s,
                voltage_pu=float(state.site_pu[device.site]),
                available_kw=sun,
            )
            self._publish(self._topics.device(device.id, "terminal"), msgspec.json.encode(message))

    def awaited(self, now: float) -> bool:
        owing = (self._answered < self._asked) & (now - self._owing_since < self._timeout_s)
        return bool(owing.any())

    def reports(self, now: float) -> Matrix:
        self._table[now - self._owing_since >= self._timeout_s] = np.nan
        return self._table.copy()

    def take_announcements(self) -> list[Announcement]:
        announcements, self._announcements = self._announcements, []
        return announcements

    def receive(self, topic: str, payload: bytes, arrived: float) -> None:
        if topic not in self._rows:
            raise Rejected("unknown_device")
        row, what = self._rows[topic]
        if what == "report":
            self._report(row, _decode(payload, DeviceReport), arrived)
        else:
            self._announce(row, _decode(payload, SessionAnnouncement))

    def _report(self, row: int, report: DeviceReport, arrived: float) -> None:
        if report.run != self._run:
            raise Rejected("other_run")
        if report.step > self._asked:
            raise Rejected("malformed")
        if report.step <= self._answered[row]:
            raise Rejected("repeated" if report.step == self._answered[row] else "out_of_order")
        if math.hypot(report.kw, report.kvar) > PLAUSIBLE * self._devices[row].rating:
            raise Rejected("implausible")
        self._answered[row] = report.step
        self._owing_since[row] = np.nan if report.step == self._asked else arrived
        self._table[row] = (report.kw, report.kvar, report.available_kw, report.stored_kwh)

    def _announce(self, row: int, news: SessionAnnouncement) -> None:
        """Other figures under the id of the session that is under way revise it."""
        device, last = self._devices[row], self._last_session.get(row)
        plugging = news.energy_kwh > 0
        same = self._announced.get(device.index) == (news.session, plugging)
        if same and last is None:  # begun before a restart, when these figures were counted
            last = self._last_session[row] = news
        if same and (news == last or not plugging):
            raise Rejected("repeated")
        now_s = (self._asked + 1) * self._layout.step_s
        departure_s = now_s + (news.stay_s or 0)
        if news.departure is not None:
            departure_s = (news.departure - self._layout.start).total_seconds()
        if same and last and (news.departure, news.stay_s) in ((None, None), _leaving(last)):
            departure_s = math.nan  # it stays as it was
        if device.kind != "charger" or (plugging and departure_s <= now_s):
            raise Rejected("malformed")
        self._last_session[row] = news
        self._announced[device.index] = (news.session, plugging)
        self._announcements.append(
            Announcement(device.index, departure_s, news.energy_kwh, news.max_kw, revised=same)
        )


def _leaving(news: SessionAnnouncement) -> tuple[object, object]:
    return news.departure, news.stay_s


def _decode(payload: bytes, kind: type[T]) -> T:
    if len(payload) > MOST_BYTES:
        raise Rejected("oversized")
    try:
        return msgspec.json.decode(payload, type=kind)
    except (ValueError, RecursionError):
        non_finite = b"NaN" in payload or b"Infinity" in payload
        raise Rejected("non_finite" if non_finite else "malformed") from None
