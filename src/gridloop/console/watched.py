"""One feeder of a running loop, as far as its messages have shown it."""

import math
import time
from collections import deque
from collections.abc import Callable
from itertools import chain

import numpy as np
import pyarrow as pa

from gridloop.console import view
from gridloop.console.view import Held, Kind, Situation, Standing
from gridloop.reporting.totals import times_s
from gridloop.reporting.trend import Trend, first_of_each, width_for
from gridloop_controller.operator.alarms import cars_at_risk
from gridloop_federates.messages.frames import MeasurementCodec, Rejected
from gridloop_federates.messages.layout import Layout
from gridloop_federates.messages.telemetry import Description, Health, Reply, State
from gridloop_federates.record import format as fmt
from gridloop_feeders.model.signals import Measurement

STALE_S = 2.0
_HISTORY_BYTES = 64_000_000
_HISTORY_ROWS = (60, 2400)
_RECENT_SAMPLES = 2400  # ten minutes of messages


class WatchedFeeder:
    def __init__(self, description: Description, connected: Callable[[], bool]) -> None:
        self.run, self.layout, self._connected = description.run, description.layout, connected
        _check(self.layout)
        self._codec = MeasurementCodec()
        names = view.overview_names(self.layout)
        self._trend = Trend(names, self.layout.step_s, 4000, _RECENT_SAMPLES)
        self._rows: list[pa.RecordBatch] = []
        self._latest: tuple[State, Measurement] | None = None
        self._health: Health | None = None
        self._state_at = self._health_at = self._current_at = -math.inf
        self._log: deque[tuple[float, str]] = deque(maxlen=view.LOG_LINES)

    @property
    def heard_at(self) -> float:
        return max(self._state_at, self._health_at)

    def hear_state(self, state: State) -> None:
        m, _ = self._codec.unpack(state.measurement)
        before = self._latest
        if before is None or m.step > before[1].step:
            row = _row(m, state, self.layout)
            values = view.overview(row, self.layout)
            if before is not None and time.perf_counter() - self._current_at > STALE_S:
                unseen_s = np.array([(before[1].time_s + m.time_s) / 2])
                self._trend.add(unseen_s, values * np.nan)  # breaks the lines over the silence
            self._trend.add(times_s(row, self.layout), values)
            self._keep(row)
            self._current_at = time.perf_counter()
        self._note_changes(before and before[0], state, m.time_s)
        self._latest, self._state_at = (state, m), time.perf_counter()

    def hear_health(self, health: Health) -> None:
        self._health, self._health_at = health, time.perf_counter()
        if self._latest is not None and health.step <= self._latest[1].step:
            self._current_at = self._health_at  # a slow or paused run is not a stale one

    def hear_reply(self, reply: Reply) -> None:
        text = reply.text if reply.accepted else f"Refused: {reply.text}"
        self._log.appendleft((reply.step * self.layout.step_s, text))

    def standing(self) -> Standing:
        health, now = self._health, time.perf_counter()
        status = health.status if health else "running" if self._latest else "waiting"
        faults = [
            f"The {link} is {state}" for link, state in self._links().items() if state != "ok"
        ]
        if self._latest is not None and now - self._current_at > STALE_S:
            faults.append("No new measurements reach the controller")
        return Standing(
            status=status,
            stale=faults[0] if faults and status == "running" else None,
            age_s=now - min(self._current_at, self._state_at) if self._latest else 0.0,
            paused=health is not None and health.paused,
            speed=health.speed if health else None,
            last_step=self._latest[1].step if self._latest else 0,
        )

    def trend(self) -> Trend:
        return self._trend

    def history(self, kind: Kind, index: int) -> Trend:
        return view.history(list(self._rows), self.layout, kind, index)

    def moment(self, step: int | None) -> tuple[pa.RecordBatch, Situation] | None:
        if self._latest is None:
            return None
        (state, m), health = self._latest, self._health
        risky = cars_at_risk(m)
        at_risk = zip(
            m.cars.charger[risky].tolist(), m.cars.departure_s[risky].tolist(), strict=True
        )
        links = self._links() | ({"InfluxDB": state.influxdb} if state.influxdb else {})
        return self._rows[-1], Situation(
            loads=state.loads,
            voltage=state.voltage,
            limits_pu=state.limits_pu,
            safe_state=state.safe_state,
            fallback=health is not None and health.fallback and health.step > 0,
            converged=health is None or health.converged,
            overrides=[Held(h.device, h.kw, h.kvar, h.until_s) for h in state.overrides],
            alarms=state.alarms,
            at_risk=list(at_risk),
            log=list(self._log),
            figures=state.figures,
            latency_ms=health.latency_ms if health else None,
            summary=health.summary if health else {},
            links=links if health is None or health.status == "running" else {},
            outlook=state.outlook,
        )

    def _links(self) -> dict[str, str]:
        now = time.perf_counter()
        return {
            "MQTT broker": "ok" if self._connected() else "unreachable",
            "feeder": "ok" if now - self._health_at < STALE_S else "silent",
            "controller": "ok" if now - self._state_at < STALE_S else "silent",
        }

    def _note_changes(self, before: State | None, state: State, time_s: float) -> None:
        was = {alarm.key: alarm for alarm in (before.alarms if before else ())}
        for alarm in state.alarms:
            if was.pop(alarm.key, None) is None:
                self._log.appendleft((alarm.since_s, alarm.text))
        self._log.extendleft((time_s, f"Cleared: {alarm.text}") for alarm in was.values())
        held = {hold.device for hold in state.overrides}
        for hold in before.overrides if before else ():
            if hold.device not in held and hold.until_s <= time_s:
                self._log.appendleft((hold.until_s, f"The override of {hold.device} has expired"))

    def _keep(self, row: pa.RecordBatch) -> None:
        """Keep whole rows for the histories: the newest all, and older ones evenly thinned."""
        self._rows.append(row)
        most = int(np.clip(_HISTORY_BYTES // row.nbytes, *_HISTORY_ROWS))
        if len(self._rows) > most:
            old, recent = self._rows[: -most // 4], self._rows[-most // 4 :]
            steps = np.array([row["step"][0].as_py() for row in old], dtype=float)
            kept = first_of_each(steps, width_for(steps[-1] - steps[0], 1, most // 2))
            self._rows = [old[index] for index in kept] + recent


def _check(layout: Layout) -> None:
    """Refuse a layout whose lists do not fit together."""
    fleets = (layout.inverters, layout.batteries, layout.chargers)
    buses = [
        layout.source_bus,
        *layout.node_bus,
        *chain(*layout.branches, *(f.bus for f in fleets)),
    ]
    fits = (
        layout.step_s > 0,
        len(layout.buses) == len(layout.bus_xy) == len(layout.bus_distance_km),
        len(layout.nodes) == len(layout.node_bus),
        all(len(fleet.ids) == len(fleet.bus) == len(fleet.rating) for fleet in fleets),
        all(0 <= bus < len(layout.buses) for bus in buses),
        all(0 <= node < len(layout.nodes) for node in (*layout.served, *layout.estimated)),
    )
    if not all(fits):
        raise Rejected("malformed")


def _row(m: Measurement, state: State, layout: Layout) -> pa.RecordBatch:
    """Return a measurement as a row of the record's steps table."""
    inverters, batteries = len(layout.inverters.ids), len(layout.batteries.ids)
    sizes = dict.fromkeys(("available_kw", "inverter_kw", "inverter_kvar"), inverters)
    sizes |= {"battery_kw": batteries, "battery_kwh": batteries, "car_kw": len(m.cars)}
    sizes |= {"voltage_pu": len(layout.nodes), "taps": len(layout.regulators)}
    sizes |= {"car_remaining_kwh": len(m.cars)}
    known_cars = ((m.cars.charger >= 0) & (m.cars.charger < len(layout.chargers.ids))).all()
    if not known_cars or any(len(getattr(m, name)) != size for name, size in sizes.items()):
        raise Rejected("malformed")
    values: dict[str, object] = dict.fromkeys(fmt.STEP_SCALARS, math.nan)
    values |= {"step": m.step, "head_kw": m.head_kw, "head_kvar": m.head_kvar}
    if state.outlook is not None and state.outlook[0]:
        slots, forecast_kw, plan_kw = state.outlook
        slot = max(int(np.searchsorted(slots, m.time_s, side="right")) - 1, 0)
        values |= {"forecast_kw": forecast_kw[slot], "plan_kw": plan_kw[slot]}
    values |= {name: getattr(m, name).astype(np.float32) for name in fmt.STEP_VECTORS}
    read = len(m.loading_pu) == len(layout.rated)
    values["loading_pu"] = np.asarray(
        m.loading_pu if read else [np.nan] * len(layout.rated), np.float32
    )
    values |= {
        "charger": m.cars.charger.astype(np.int32),
        "charger_kw": m.car_kw.astype(np.float32),
    }
    return pa.RecordBatch.from_pylist([values], fmt.STEPS_SCHEMA)
