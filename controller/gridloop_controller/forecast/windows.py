"""Deferrable loads on a grid of equal slots. Time is in slots, and energy in kW times slots."""

from dataclasses import dataclass

import numpy as np

from gridloop_feeders.base.arrays import Indices, Mask, Matrix, Vector


@dataclass(frozen=True, eq=False)
class Windows:
    """Loads that each take `energy` between `start` and `end`, at up to `max_kw`."""

    start: Vector
    end: Vector
    energy: Vector
    max_kw: Vector

    def __len__(self) -> int:
        return len(self.start)

    def __getitem__(self, chosen: Indices | Mask) -> "Windows":
        return Windows(
            self.start[chosen], self.end[chosen], self.energy[chosen], self.max_kw[chosen]
        )

    def presence(self, edges: Vector | Indices) -> Matrix:
        """Return the share of each period between `edges` for which each load is there."""
        inside = np.clip(edges, self.start[:, None], self.end[:, None])
        return np.diff(inside, axis=1) / np.diff(edges)

    def caps_kw(self, slots: int) -> Matrix:
        """Return the highest mean power of each load in each slot."""
        return self.max_kw[:, None] * self.presence(np.arange(slots + 1))

    def within(self, slots: int) -> "Windows":
        """Cut the loads to what they can take, and to their even share before the horizon's end."""
        stay = self.end - self.start
        start, end = np.minimum(self.start, slots), np.minimum(self.end, slots)
        share = np.divide(end - start, stay, out=np.zeros(len(self)), where=stay > 0)
        return Windows(start, end, np.minimum(self.energy, self.max_kw * stay) * share, self.max_kw)


class TurnTaking:
    """Loads that in turn fill the valleys left by the rest. The total tends to the flattest."""

    def __init__(self, loads: Windows, slots: int, power_kw: Matrix | None = None) -> None:
        self.power_kw = np.zeros((len(loads), slots)) if power_kw is None else power_kw
        caps = loads.caps_kw(slots)
        spans = map(slice, loads.start.astype(int), np.ceil(loads.end).astype(int))
        self._loads = [
            (span, caps[row, span], loads.energy[row], self.power_kw[row, span])
            for row, span in enumerate(spans)
            if loads.energy[row] > 0
        ]

    def sweep(self, base_kw: Vector) -> Vector:
        """Give every load one turn on top of `base_kw`, and return their total."""
        total = base_kw + self.power_kw.sum(axis=0)
        for span, cap, energy, power in self._loads:
            rest = total[span] - power
            power[:] = water_fill(rest, cap, energy)
            total[span] = rest + power
        return total - base_kw


def water_fill(base: Vector, cap: Vector, energy: float) -> Vector:
    """Return the profile between 0 and `cap`, summing to `energy`, that best flattens `base`."""
    levels = np.concatenate((base, base + cap))
    order = levels.argsort()
    levels = levels[order]
    filling = np.where(order < len(base), 1.0, -1.0).cumsum()[:-1]
    held = (filling * (levels[1:] - levels[:-1])).cumsum()
    at = min(int(held.searchsorted(energy)), len(held) - 1)
    level = levels[at + 1] - (held[at] - energy) / max(filling[at], 1.0)
    return np.minimum(np.maximum(level - base, 0), cap)


def project(wish: Matrix, caps: Matrix, energy: Vector) -> Matrix:
    """Return, row by row, the nearest profile between 0 and `caps` that sums to `energy`.

    It is the wish plus a level, clipped. Newton's method finds the level, inside a bracket.
    """
    low, high = (-wish).min(axis=1), (caps - wish).max(axis=1)
    open_slots = caps > 0
    level = (energy - (wish * open_slots).sum(axis=1)) / np.maximum(open_slots.sum(axis=1), 1)
    profile = np.empty_like(wish)
    rows = np.arange(len(wish))
    for _ in range(100):
        cap = caps[rows]
        profile[rows] = trial = np.minimum(np.maximum(wish[rows] + level[:, None], 0), cap)
        excess = trial.sum(axis=1) - energy[rows]
        unsettled = np.abs(excess) > 1e-9 * (1 + energy[rows])
        if not unsettled.any():
            break
        free = ((trial > 0) & (trial < cap)).sum(axis=1)
        low, high = np.where(excess < 0, level, low), np.where(excess > 0, level, high)
        newton = level - excess / np.maximum(free, 1)
        level = np.where((free > 0) & (newton > low) & (newton < high), newton, (low + high) / 2)
        rows, level, low, high = rows[unsettled], level[unsettled], low[unsettled], high[unsettled]
    return profile
