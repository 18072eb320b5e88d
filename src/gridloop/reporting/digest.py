"""Reads a run once, in constant memory, for all that its report shows."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from gridloop.reporting.totals import TOTALS, interval_s, served_pu, times_s, totals
from gridloop.reporting.trend import Trend, width_for
from gridloop.results.expectations import Verdict
from gridloop.results.run import Run
from gridloop_federates.messages.layout import Layout
from gridloop_federates.record.reader import Record, matrix
from gridloop_feeders.base.arrays import Vector

POINTS = 1500
_NAMES = (*TOTALS, "tap_steps")


@dataclass(frozen=True, eq=False)
class FeederDigest:
    name: str  # empty for a run's only feeder
    record: Record
    summary: dict[str, Any]
    interval_s: float
    last_step: int  # -1 if none was recorded
    trend: Trend
    latency: Trend
    lowest_pu: Vector  # of each served node, over the recorded steps
    highest_pu: Vector
    unsupplied_s: dict[int, tuple[float, float]]  # by bus: when it first and last had no supply

    @classmethod
    def read(cls, name: str, record: Record) -> "FeederDigest":
        layout, last_step, taps, tap_steps = record.layout, -1, None, 0.0
        trend, latency = (Trend(names, layout.step_s, 2 * POINTS) for names in (_NAMES, ["ms"]))
        lowest = highest = np.full(len(layout.served), np.nan)
        unsupplied_s: dict[int, tuple[float, float]] = {}
        for batch in record.batches():
            pu, now = served_pu(batch, layout), matrix(batch, "taps")
            dead = np.isnan(pu) & batch["converged"].to_numpy(False)[:, None]
            for column in np.flatnonzero(dead.any(axis=0)):
                bus, when_s = (
                    layout.node_bus[layout.served[column]],
                    times_s(batch, layout)[dead[:, column]],
                )
                unsupplied_s[bus] = unsupplied_s.get(bus, when_s)[0], when_s[-1]
            lowest = np.fmin(lowest, np.fmin.reduce(pu))
            highest = np.fmax(highest, np.fmax.reduce(pu))
            moves = np.abs(np.diff(now, axis=0, prepend=now[:1] if taps is None else taps))
            so_far = tap_steps + np.cumsum(np.nansum(moves, axis=1), dtype=float)
            trend.add(times_s(batch, layout), np.column_stack([totals(batch, layout), so_far]))
            last_step, taps, tap_steps = batch["step"][-1].as_py(), now[-1:], so_far[-1]
        for batch in record.loop_batches():
            latency.add(times_s(batch, layout), batch["latency_ms"].to_numpy()[:, None])
        kept = (interval_s(record), last_step, trend, latency, lowest, highest, unsupplied_s)
        return cls(name, record, record.summary, *kept)

    def qualified(self, name: str) -> str:
        return f"{self.name}: {name}" if self.name else name


@dataclass(frozen=True, eq=False)
class Digest:
    label: str
    summary: dict[str, Any]
    verdicts: list[Verdict]
    feeders: list[FeederDigest]

    @classmethod
    def read(cls, folder: Path, label: str) -> "Digest":
        run = Run(folder)
        named = zip(run.feeders or [""], run.records, strict=True)
        return cls(label, run.summary, run.verdicts, [FeederDigest.read(*pair) for pair in named])

    @property
    def layout(self) -> Layout:
        """The first feeder's. All feeders of a run share its clock."""
        return self.feeders[0].record.layout

    @property
    def span_s(self) -> float:
        return max(f.summary["steps"] or f.last_step + 1 for f in self.feeders) * self.layout.step_s

    @property
    def width_s(self) -> float:
        """The time that one point of a plot stands for."""
        width_s = width_for(self.span_s, self.layout.step_s, POINTS)
        return max(width_s, self.feeders[0].interval_s)

    def curves(self) -> tuple[Vector, dict[str, Vector]]:
        """Return times and series over all feeders: extremes of pu, and sums of means."""
        width_s = width_for(self.span_s, self.layout.step_s, POINTS)
        parts = [feeder.trend.every(width_s) for feeder in self.feeders]
        time_s = max((part.time_s for part in parts), key=len)
        mean, low, high = np.full((3, len(parts), len(time_s), len(_NAMES)), np.nan)
        for index, part in enumerate(parts):
            for whole, values in ((mean, part.mean), (low, part.low), (high, part.high)):
                whole[index, : len(part)] = values
        curves = dict(zip(_NAMES, mean.sum(axis=0).T, strict=True))
        curves["lowest_pu"] = np.fmin.reduce(low[:, :, _NAMES.index("lowest_pu")])
        for name in ("highest_pu", "loading_pu"):
            curves[name] = np.fmax.reduce(high[:, :, _NAMES.index(name)])
        curves["tap_steps"] = high[:, :, -1].sum(axis=0)
        return time_s, curves
