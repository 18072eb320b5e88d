"""A run's record as the console's source: any of its moments can be shown again."""

from bisect import bisect_right
from collections.abc import Mapping
from dataclasses import replace
from functools import lru_cache
from pathlib import Path
from typing import Any

import msgspec
import numpy as np
import pyarrow as pa

from gridloop.console import view
from gridloop.console.risk import Risks
from gridloop.console.view import Held, Kind, Situation, Standing
from gridloop.reporting.totals import interval_s, times_s
from gridloop.reporting.trend import Trend
from gridloop.reporting.wording import event_line
from gridloop.results.run import Run
from gridloop_controller.base.events import Event
from gridloop_controller.operator import commands as cmd
from gridloop_controller.operator.alarms import Raised
from gridloop_federates.messages.command_log import command_of, standing
from gridloop_federates.record.reader import Record


class RecordedRun:
    live = False

    def __init__(self, folder: Path) -> None:
        run = Run(folder)
        self._feeders = dict(
            zip(run.feeders or [""], map(RecordedFeeder, run.records), strict=True)
        )

    def feeders(self) -> Mapping[str, view.FeederView]:
        return self._feeders


class RecordedFeeder:
    """Reads the record through once. One that is still being written is shown as it was then."""

    def __init__(self, record: Record) -> None:
        self._record, self._summary, self._events = record, record.summary, record.events()
        self.run = record.manifest.run
        self.layout = msgspec.structs.replace(record.layout, estimated=[])  # the plant's own values
        self._trend = Trend(view.overview_names(self.layout), self.layout.step_s)
        self._risks = Risks(self.layout, record.stays(), interval_s(record))
        self._last_step = -1
        for batch in record.batches():
            self._trend.add(times_s(batch, self.layout), view.overview(batch, self.layout))
            self._risks.add(batch)
            self._last_step = batch["step"][-1].as_py()
        self._latency = Trend(["latency_ms"], self.layout.step_s)
        for batch in record.loop_batches():
            self._latency.add(times_s(batch, self.layout), batch["latency_ms"].to_numpy()[:, None])
        self._history = lru_cache(16)(self._read_history)

    def standing(self) -> Standing:
        return Standing(status=self._summary["status"], last_step=max(self._last_step, 0))

    def trend(self) -> Trend:
        return self._trend

    def history(self, kind: Kind, index: int) -> Trend:
        return self._history(kind, index)

    def moment(self, step: int | None) -> tuple[pa.RecordBatch, Situation] | None:
        if self._last_step < 0:
            return None
        row = self._record.row(self._last_step if step is None else min(step, self._last_step))
        step, time_s = row["step"][0].as_py(), float(times_s(row, self.layout)[0])
        past = self._events[: bisect_right(self._events, step, key=lambda event: event.step)]
        latency_ms = self._latency.window(time_s, time_s, 2).mean[:1, 0]
        gain = self._summary.get("loop_gain")
        control = self._control(past, time_s)
        as_started = gain is not None and control["voltage"] == self._record.manifest.voltage
        return row, Situation(
            **control,
            fallback=row["fallback"][0].as_py() and step > 0,
            converged=row["converged"][0].as_py(),
            alarms=_alarms(past),
            at_risk=self._risks.at(time_s),
            log=[(event.time_s, event_line(event)) for event in past[: -view.LOG_LINES - 1 : -1]],
            figures={"loop_gain": gain} if as_started and gain is not None else {},
            latency_ms=float(np.append(latency_ms, np.nan)[0]),
            summary=self._summary,
        )

    def _read_history(self, kind: Kind, index: int) -> Trend:
        batches = self._record.batches(view.history_columns(kind))
        return view.history(batches, self.layout, kind, index)

    def _control(self, past: list[Event], time_s: float) -> dict[str, Any]:
        """Return the modes, limits and overrides that the operator's commands had left."""
        manifest = self._record.manifest
        loads, voltage, limits_pu = manifest.loads, manifest.voltage, self.layout.limits_pu
        safe_state, holds = False, list[Held]()
        for event in standing(past, time_s):
            match order := command_of(event):
                case cmd.SetMode():
                    loads, voltage = order.loads or loads, order.voltage or voltage
                case cmd.SetLimits():
                    limits_pu = (order.low_pu, order.high_pu)
                case cmd.SafeState():
                    safe_state, holds = order.on, []
                case cmd.Override():
                    until_s = event.time_s + order.duration_s
                    holds.append(Held(order.device, order.kw, order.kvar, until_s))
        modes = {"loads": loads, "voltage": voltage}
        return {**modes, "limits_pu": limits_pu, "safe_state": safe_state, "overrides": holds}


def _alarms(past: list[Event]) -> list[Raised]:
    raised: dict[str, Raised] = {}
    for event in past:
        key = event.data.get("key", "")
        if event.kind == "alarm":
            raised[key] = Raised(key, event.text, event.time_s)
        elif event.kind == "alarm_cleared":
            raised.pop(key, None)
        elif isinstance(order := command_of(event), cmd.Acknowledge) and order.alarm in raised:
            raised[order.alarm] = replace(raised[order.alarm], acknowledged=True)
    return list(raised.values())
