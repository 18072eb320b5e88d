"""Keeps one Modbus device read and told, and says what is wrong with it."""

import asyncio
import math
import time
from contextlib import suppress

import numpy as np

from gridloop_federates.devices.adapter import Link, Trouble, TroubleKind
from gridloop_federates.devices.settings import EquipmentEntry
from gridloop_federates.devices.sunspec.channel import Channel, Pacing
from gridloop_federates.devices.sunspec.connection import (
    Asleep,
    DeviceFault,
    NoAnswer,
    Refusal,
    Unit,
)
from gridloop_federates.devices.sunspec.identify import identify
from gridloop_federates.devices.sunspec.interface import (
    Curve,
    ModbusDevice,
    Quantity,
    Readings,
    Value,
)
from gridloop_federates.devices.sunspec.obedience import Obedience
from gridloop_federates.devices.sunspec.orders import Order
from gridloop_federates.devices.terms import Terms

_POLL_S = (0.1, 10.0)  # the least and the most, unless the entry says
_SILENT_AFTER_POLLS = 3
_SILENT_AFTER_S = 3.0
_SLOW_S = 1.0  # a reading that takes longer than this and than its period is slow
_LONGEST_PAUSE_S = (5.0, 30.0)  # between tries at an absent device: alone, and on a shared line
_CURVE_SLACK_PU = 0.005  # its curve may run on another mean of its phases than it reports
_IDLE_SHARE = 0.05  # of its rating: below this IEEE 1547 asks no vars of an inverter
_FULL_SHARE = 0.97  # of its kVA: beyond this it may keep its watts and give up vars
_NEARLY_EMPTY, _NEARLY_FULL = 0.2, 0.9  # where a battery tapers, or keeps its own reserve
_WORDS = {"max_kw": "limit", "kvar": "vars", "kw": "power", "curve": "volt-var curve"}


class Driver:
    """`run` and `release` belong to the event loop. Any thread may read the attributes."""

    def __init__(self, link: Link[EquipmentEntry], unit: Unit, terms: Terms, phase: float) -> None:
        """`phase` is the share of a period by which readings are put off, to spread the work."""
        self.link, self._unit, self._phase, entry = link, unit, phase, link.entry
        self._poll_s = entry.poll or min(max(terms.period_s, _POLL_S[0]), _POLL_S[1])
        self.timeout_s = entry.timeout or max(_SILENT_AFTER_POLLS * self._poll_s, _SILENT_AFTER_S)
        self.timeout_s += self._poll_s if self.timeout_s <= self._poll_s else 0
        # The run's lifetime has half a step against rounding, which is not the device's to keep.
        timer_s = max(int(entry.lifetime or terms.lifetime_s - terms.period_s / 2 + 1e-6), 1)
        self._pacing = Pacing(
            timer_s=timer_s,
            renew_s=max(entry.lifetime or terms.lifetime_s, timer_s) / 2,
            least_interval_s=float(entry.write_interval),
            deadband=entry.deadband * link.device.rating,
        )
        usual = 1.0 if link.device.kind == "meter" else -1.0  # a meter counts what is drawn
        self._kw_sign = -usual if entry.flip_kw else usual
        self._kvar_sign = -usual if entry.flip_kvar else usual
        self._device: ModbusDevice | None = None
        self._found = False
        self._channels: dict[Quantity, Channel] = {}
        self._watched = {q: Obedience(link.device.rating, entry.settling_time) for q in _WORDS}
        self._order, self._until, self._untold = Order(), -math.inf, set[Quantity]()
        self._woken = asyncio.Event()
        self._writing = False
        self._reading: asyncio.Task[None] | None = None
        self._slow_readings, self._took_s = 0, 0.0
        self._began = time.perf_counter()
        self.latest: tuple[float, Readings] = (math.nan, Readings(math.nan))  # power drawn is +
        self.fault: DeviceFault | None = None
        self.writes = 0
        self._conduct: list[Trouble] = []

    def tell(self, order: Order, until: float) -> None:
        self._order, self._until = order, until
        if self._next_write(time.perf_counter()) < math.inf:
            self._woken.set()

    def silent(self, now: float) -> bool:
        return not now - self.latest[0] < self.timeout_s

    def troubles(self, now: float) -> list[Trouble]:
        if not self.silent(now):
            return self._conduct
        fault = self.fault
        if fault is None:
            waiting = math.isnan(self.latest[0]) and now - self._began < self.timeout_s
            text = f"has given no reading for {self.timeout_s:g} s"
            return [] if waiting else [self._trouble("slow", text)]
        if isinstance(fault, Refusal):
            return [self._trouble("asleep", f"answers with {fault}, as some devices do at night")]
        kinds: dict[type, TroubleKind] = {NoAnswer: "absent", Asleep: "asleep"}
        return [self._trouble(kinds.get(type(fault), "nonsense"), str(fault))]

    async def run(self) -> None:
        loop, next_poll, pause_s = asyncio.get_running_loop(), time.perf_counter(), self._poll_s
        while True:
            try:
                if (now := time.perf_counter()) >= next_poll:
                    periods = (now - self._began) / self._poll_s - self._phase
                    next_poll = now + (1 - periods % 1) * self._poll_s
                    await self._poll()
                    pause_s = self._poll_s
                await self._write_what_is_due()
            except DeviceFault as fault:
                self.fault = fault
                self._found &= not self.silent(time.perf_counter())  # it may come back changed
                if isinstance(fault, NoAnswer) or not self._found:
                    next_poll = time.perf_counter() + pause_s
                    longest_s = _LONGEST_PAUSE_S[self._unit.connection.shared]
                    pause_s = max(min(2 * pause_s, longest_s), self._poll_s)
            now = time.perf_counter()
            self._woken.clear()
            alarm = loop.call_later(min(next_poll, self._next_write(now)) - now, self._woken.set)
            await self._woken.wait()
            alarm.cancel()

    async def release(self) -> None:
        with suppress(DeviceFault):
            for channel in self._channels.values():
                await channel.release()

    async def _poll(self) -> None:
        if self._device is None or not self._found:
            self._adopt(await identify(self._unit, self.link))
        await self._read()
        self._watch(*self.latest)
        self._conduct = self._judge_conduct(self.latest[0])

    async def _read(self) -> None:
        assert self._device is not None
        began, read = time.perf_counter(), await self._device.reader.read()
        now = time.perf_counter()
        self._took_s = now - began
        slow = self._took_s > max(self._poll_s, _SLOW_S)
        self._slow_readings = self._slow_readings + 1 if slow else 0
        kw, kvar = self._kw_sign * read.kw, self._kvar_sign * read.kvar
        ours = Readings(kw, kvar, read.pu, read.available_kw, read.stored_kwh)
        self.latest, self.fault = (now, ours), None

    async def _read_while_writing(self) -> None:
        """An order takes many requests, and must not make a slow device seem silent."""
        with suppress(Exception):  # the next poll meets the same fault, and names it
            while self._writing:
                await asyncio.sleep(self.latest[0] + self._poll_s - time.perf_counter())
                if self._writing:
                    await self._read()

    def _adopt(self, device: ModbusDevice) -> None:
        """A control that is still there is kept, for it knows the device's own settings."""
        before, self._device, self._found = self._device, device, True
        same = before and (before.chain, before.ratings) == (device.chain, device.ratings)
        earlier, self._channels, self._untold = self._channels, {}, set()
        for quantity, controls in device.controls.items():
            channel = earlier.get(quantity) or Channel(self._pacing, self.link.entry.toggle_enable)
            if not same or {c.name for c in channel.controls} != {c.name for c in controls}:
                channel.controls = list(controls)
            channel.write_again()
            self._channels[quantity] = channel

    def _wanted(self, now: float) -> dict[Quantity, Value]:
        """Return what is to be in force, within the device's ratings and with its signs."""
        order, wanted, sign = self._order, dict[Quantity, Value](), self._kvar_sign
        if self._device is None or now >= self._until:
            return wanted
        ratings, curve = self._device.ratings, self._channels.get("curve")

        def kvar(absorbed: float) -> float:
            return sign * min(max(absorbed, -ratings.supplied_kvar), ratings.absorbed_kvar) + 0.0

        if order.kw is not None:
            wanted["kw"] = self._kw_sign * order.kw + 0.0
        if order.max_kw is not None and order.max_kw < min(ratings.kw, self.link.device.rating):
            wanted["max_kw"] = order.max_kw
        if order.curve is not None and curve is not None:
            points = tuple((pu, kvar(absorbed)) for pu, absorbed in order.curve.points)
            wanted["curve"] = Curve(points, order.curve.response_s)
        if order.kvar is not None and (curve is None or "curve" not in wanted or curve.refusal):
            wanted["kvar"] = kvar(order.kvar)
        return wanted

    def _next_write(self, now: float) -> float:
        if self.fault is not None:
            return math.inf
        wanted = self._wanted(now)
        due = min((c.due(wanted.get(q)) for q, c in self._channels.items()), default=math.inf)
        return max(min(due, self._until) if wanted else due, now)

    async def _write_what_is_due(self) -> None:
        if self.fault is not None:
            return
        wanted = self._wanted(time.perf_counter())
        # With no order of its own, a device gives no vars: that it cannot be told so is no fault.
        # One that was asked stays marked, or its alarm would clear once it is planned around.
        self._untold |= {
            quantity
            for quantity, value in wanted.items()
            if quantity not in self._channels
            and (
                quantity == "max_kw"
                or (isinstance(value, float) and abs(value) > self._pacing.deadband)
            )
        }
        for quantity, channel in sorted(self._channels.items(), key=lambda item: item[0] in wanted):
            if (now := time.perf_counter()) < channel.due(value := wanted.get(quantity)):
                continue
            if value is None:
                await channel.release()
            else:
                self.writes += 1
                await self._write(channel, value, now)

    async def _write(self, channel: Channel, value: Value, now: float) -> None:
        self._writing = True
        if self._reading is None or self._reading.done():
            self._reading = asyncio.create_task(self._read_while_writing())
        try:
            await channel.write(value, now)
        finally:
            self._writing = False

    def _watch(self, now: float, read: Readings) -> None:
        rating = self.link.device.rating
        can_give_vars = _IDLE_SHARE * rating < -read.kw and (
            math.hypot(read.kw, read.kvar) < _FULL_SHARE * rating
        )
        for quantity, channel in self._channels.items():
            held, allowed = channel.held, None
            reading = read.kvar if quantity in ("kvar", "curve") else read.kw
            if isinstance(held, Curve):
                if can_give_vars and not math.isnan(read.pu):
                    near = [read.pu - _CURVE_SLACK_PU, read.pu + _CURVE_SLACK_PU]
                    curve_pu, curve_kvar = np.transpose(held.points)
                    kvar = self._kvar_sign * np.interp(near, curve_pu, curve_kvar)
                    allowed = (float(kvar.min()), float(kvar.max()))
            elif held is not None and quantity == "max_kw":
                allowed = (-held, math.inf)
            elif held is not None and quantity == "kvar":
                allowed = (self._kvar_sign * held,) * 2 if can_give_vars else None
            elif held is not None:
                kw, charge = self._kw_sign * held, read.stored_kwh / self.link.rated_kwh
                spent = charge >= _NEARLY_FULL if kw > 0 else charge <= _NEARLY_EMPTY
                allowed = (min(kw, 0), max(kw, 0)) if spent else (kw, kw)
            watch = self._watched[quantity]
            watch.watch(now, reading, allowed)
            if watch.fault is not None and not channel.toggle:
                channel.toggle = True  # some take a new order only when it is enabled anew
                channel.write_again()

    def _judge_conduct(self, now: float) -> list[Trouble]:
        found: dict[TroubleKind, str] = {}
        if self._slow_readings > 1:
            found["slow"] = f"takes {self._took_s:.1f} s to give a reading"
        for quantity in sorted(self._untold):
            found["refused"] = f"has no point through which to set its {_WORDS[quantity]}"
        for quantity, channel in self._channels.items():
            what, unit = _WORDS[quantity], "kvar" if quantity in ("kvar", "curve") else "kW"
            refusal = channel.recent_refusal(now)
            if refusal and not (quantity == "curve" and "kvar" in self._channels):
                found["refused"] = (
                    f"does not take its {what}: {refusal}. Writes may be locked in its menu"
                )
            if (fault := self._watched[quantity].fault) is not None:
                reversed_ = quantity != "max_kw" and fault[0] * fault[1] < 0
                found["disobedient"] = (
                    f"accepted its {what} but draws {fault[0]:.1f} {unit}, not {fault[1]:.1f}"
                    + f". It may need `flip_{unit.lower()}`" * reversed_
                )
            if channel.held is not None and not channel.reverts:
                found["unsafe"] = f"keeps no reversion timer, so its {what} would outlast a crash"
        return [self._trouble(kind, text) for kind, text in found.items()]

    def _trouble(self, kind: TroubleKind, text: str) -> Trouble:
        return Trouble(self.link.device.id, kind, text)
