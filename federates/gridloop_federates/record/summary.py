"""The summary's figures, added up over every step in constant memory.

Sums run in step order whatever the size of the blocks, so equal runs give equal figures to the
last digit.
"""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from gridloop_federates.messages.layout import Layout
from gridloop_federates.record.block import Block
from gridloop_feeders.base.arrays import Vector
from gridloop_feeders.model.network import NO_SUPPLY_PU
from gridloop_feeders.plant.chargers import Stay

SHORT_KWH = 0.01  # a car that lacks less than this has been served
FLATNESS_WINDOW_S = 600
WORST_NODES = 10
_ENERGIES = (
    *("loss_kwh", "solar_available_kwh", "solar_curtailed_kwh", "inverter_kvarh"),
    "ev_delivered_kwh",
)


def _carry(total: float, values: Vector) -> float:
    return float(np.cumsum(np.append(total, values))[-1])


def _finite(value: float) -> float | None:
    return float(value) if math.isfinite(value) else None


class Flatness:
    """The standard deviation of a series' ten-minute means (Welford's update)."""

    def __init__(self, step_s: float) -> None:
        self._width = max(round(FLATNESS_WINDOW_S / step_s), 1)
        self._sum, self._filled = 0.0, 0
        self._count, self._mean, self._squares = 0, 0.0, 0.0

    def add(self, values: Vector) -> None:
        while len(values):
            part, values = np.split(values, [self._width - self._filled])
            self._sum, self._filled = _carry(self._sum, part), self._filled + len(part)
            if self._filled == self._width:
                mean, self._sum, self._filled = self._sum / self._width, 0.0, 0
                self._count += 1
                change = mean - self._mean
                self._mean += change / self._count
                self._squares += change * (mean - self._mean)

    def std(self) -> float | None:
        return _finite(math.sqrt(self._squares / self._count)) if self._count > 1 else None


class PlanTotals:
    """Each planner's plans adopted, late and failed, over all the controller's restarts."""

    def __init__(self) -> None:
        self._told: Mapping[str, tuple[int, int, int]] = {}
        self._totals: dict[str, list[int]] = {}

    def update(self, told: Mapping[str, tuple[int, int, int]]) -> None:
        if told != self._told:
            totals = dict(self._totals)  # the record's thread may be reading them
            for kind, now in told.items():
                before = np.array(self._told.get(kind, (0, 0, 0)))
                restarted = (now < before).any()
                totals[kind] = (np.add(now, totals.get(kind, 0)) - before * ~restarted).tolist()
            self._told, self._totals = told, totals

    def figures(self) -> dict[str, Any]:
        names = ("adopted", "late", "failed")
        each = {k: dict(zip(names, v, strict=True)) for k, v in self._totals.items() if any(v)}
        totals = {f"plans_{name}": sum(counts[name] for counts in each.values()) for name in names}
        return totals | {"planners": each}


class RunningSummary:
    def __init__(self, layout: Layout) -> None:
        self._layout = layout
        self._served = np.array(layout.served, dtype=np.intp)
        self._outside = np.zeros(len(self._served), dtype=np.int64)
        self._lowest = np.full(len(self._served), np.inf)
        self._highest = np.full(len(self._served), -np.inf)
        self._unsupplied = 0
        self._loading_pu = np.full(len(layout.rated), -np.inf)
        self._sums = dict.fromkeys(_ENERGIES, 0.0)
        self._counts = dict.fromkeys(("steps", "steps_not_converged", "fallback_steps"), 0)
        self._cars = {"cars_served": 0, "cars_short": 0, "cars_plugged_in": 0}
        self._taps: Vector | None = None
        self._tap_steps, self._short_kwh, self._peak_kw = 0, 0.0, -math.inf
        self._flatness = Flatness(layout.step_s)

    def add(self, block: Block) -> None:
        vectors, (low, high) = block.vectors, self._layout.limits_pu
        self._counts["steps"] += len(block.step)
        self._counts["steps_not_converged"] += int((~block.converged).sum())
        self._counts["fallback_steps"] += int((block.fallback & (block.step > 0)).sum())
        pu = vectors["voltage_pu"].take(self._served, axis=1)
        dead = pu < NO_SUPPLY_PU
        self._unsupplied += int(dead.sum())
        pu[dead] = np.nan
        self._loading_pu = np.fmax(self._loading_pu, np.fmax.reduce(block.loading_pu, axis=0))
        self._outside += ((pu < low) | (pu > high)).sum(axis=0)
        self._lowest = np.fmin(self._lowest, np.fmin.reduce(pu, axis=0))
        self._highest = np.fmax(self._highest, np.fmax.reduce(pu, axis=0))
        self._peak_kw = np.fmax.reduce(block.scalars["head_kw"], initial=self._peak_kw)
        taps = vectors["taps"]
        before = taps[0] if self._taps is None else self._taps
        self._tap_steps += int(np.abs(np.diff(taps, axis=0, prepend=before[None])).sum())
        self._taps = taps[-1]
        available, solar = vectors["available_kw"].sum(axis=1), vectors["inverter_kw"].sum(axis=1)
        powers = {
            "loss_kwh": np.nan_to_num(block.scalars["loss_kw"]),
            "solar_available_kwh": available,
            "solar_curtailed_kwh": np.maximum(available + solar, 0.0),  # rounding can pass zero
            "inverter_kvarh": np.abs(vectors["inverter_kvar"]).sum(axis=1),
            "ev_delivered_kwh": block.charging_kw(),
        }
        for name, kw in powers.items():
            self._sums[name] = _carry(self._sums[name], kw)
        self._flatness.add(block.net_load_kw(self._layout.load_kw))

    def add_stay(self, stay: Stay) -> None:
        short_kwh = stay.requested_kwh - stay.delivered_kwh
        if short_kwh <= SHORT_KWH:
            self._cars["cars_served"] += 1
        elif stay.left_s is None:
            self._cars["cars_plugged_in"] += 1
        else:
            self._cars["cars_short"] += 1
            self._short_kwh += short_kwh

    def figures(self) -> dict[str, Any]:
        step_s = self._layout.step_s
        worst = np.argsort(-self._outside, kind="stable")[:WORST_NODES]
        unread = self._layout.field and not np.isfinite(self._lowest).any()
        return {
            **self._counts,
            "node_minutes_outside": None if unread else float(self._outside.sum()) * step_s / 60,
            "node_minutes_unsupplied": self._unsupplied * step_s / 60,
            "loading_max_pu": _finite(self._loading_pu.max(initial=-np.inf)),
            "voltage_min_pu": _finite(self._lowest.min(initial=np.inf)),
            "voltage_max_pu": _finite(self._highest.max(initial=-np.inf)),
            "tap_steps": self._tap_steps,
            "head_peak_kw": _finite(self._peak_kw),
            "net_load_std_kw": self._flatness.std(),
            **{name: total * step_s / 3600 for name, total in self._sums.items()},
            **({"loss_kwh": None} if self._layout.field else {}),
            **self._cars,
            "ev_short_kwh": self._short_kwh,
            "most_loaded": [
                {"element": self._layout.rated[i], "max_pu": float(self._loading_pu[i])}
                for i in np.argsort(-self._loading_pu, kind="stable")[:WORST_NODES]
                if self._loading_pu[i] > 0
            ],
            "worst_nodes": [
                {
                    "node": self._layout.nodes[self._served[i]],
                    "minutes_outside": float(self._outside[i]) * step_s / 60,
                    "min_pu": float(self._lowest[i]),
                    "max_pu": float(self._highest[i]),
                }
                for i in worst
                if self._outside[i]
            ],
        }
