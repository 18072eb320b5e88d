"""The flattest charging plan for a fleet that is plugged in now."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from gridloop_controller.loads.aggregate import Aggregate, aggregate, fill, share_out
from gridloop_feeders.base.arrays import Matrix, Vector


@dataclass(frozen=True, eq=False)
class FleetPlan:
    """An optimal plan. Powers are means over a slot."""

    total_kw: Vector  # base plus charging, in each slot
    charging_kw: Vector
    now_kw: Vector  # each vehicle's first slot
    short_kwh: Vector  # what each vehicle cannot get even at full rate throughout
    _fleet: Aggregate = field(repr=False)
    _group_kw: Matrix = field(repr=False)

    def schedule_kw(self, vehicles: Any = slice(None)) -> Matrix:
        """Return a row of slots for each vehicle: for all, or for an index, slice or mask."""
        chosen = np.arange(len(self.now_kw))[vehicles]
        rows = share_out(self._fleet, self._group_kw, len(self.total_kw), chosen.ravel())
        return rows.reshape(*chosen.shape, len(self.total_kw))


def schedule_fleet(
    base_kw: ArrayLike,
    energy_kwh: ArrayLike,
    max_kw: ArrayLike,
    slots_left: ArrayLike,
    slot_hours: float,
    *,
    target_kw: ArrayLike | None = None,
) -> FleetPlan:
    """Return the plan that gives base plus charging the least variance.

    This is the optimal deferrable load control problem (Gan, 2015, equation 2.5), solved exactly.

    Args:
        base_kw: Load less generation in each slot, the present one first.
        energy_kwh: What each vehicle still needs. One that asks for more than it can take
            charges at full rate throughout, and the rest is reported in `short_kwh`.
        max_kw: The highest rate of each vehicle, or one for all.
        slots_left: Slots until each vehicle leaves, or one number for all. It may have a
            fraction. A vehicle that stays beyond the last slot is served by then.
        slot_hours: Length of a slot.
        target_kw: A profile for the total to track, in least squares, instead of a flat one.

    Raises:
        ValueError: An argument has the wrong shape, or a negative or non-finite value.
    """
    base = _numbers("base_kw", base_kw, signed=True)
    if base.ndim != 1 or not len(base):
        raise ValueError("base_kw must be a sequence with one value for each slot.")
    hours = _numbers("slot_hours", slot_hours)
    if hours.ndim or hours == 0:
        raise ValueError(f"slot_hours must be one positive number, not {slot_hours!r}.")
    wanted = np.atleast_1d(_numbers("energy_kwh", energy_kwh))
    rate = _one_each("max_kw", max_kw, len(wanted), "vehicles")
    left = np.minimum(_one_each("slots_left", slots_left, len(wanted), "vehicles"), len(base))
    target = _one_each("target_kw", 0 if target_kw is None else target_kw, len(base), "slots", True)

    possible = np.minimum(wanted, rate * left * hours)
    fleet = aggregate(possible / hours, rate, left, len(base))
    group_kw = fill(base - target, fleet)
    charging = np.maximum(group_kw.sum(axis=0), 0)
    now = share_out(fleet, group_kw, 1, slice(None))[:, 0]
    return FleetPlan(base + charging, charging, now, wanted - possible, fleet, group_kw)


def _numbers(name: str, values: ArrayLike, signed: bool = False) -> Vector:
    try:
        array = np.asarray(values, dtype=float)
    except (TypeError, ValueError) as error:
        raise ValueError(f"{name} must hold numbers: {error}") from None
    if array.ndim > 1:
        raise ValueError(f"{name} must have one dimension, but its shape is {array.shape}.")
    good = np.isfinite(array) if signed else np.isfinite(array) & (array >= 0)
    if not good.all():
        first = int(good.argmin())
        place = f"{name}[{first}]" if array.ndim else name
        rule = "finite" if signed else "finite and not negative"
        raise ValueError(f"{place} is {array.flat[first]:g}; it must be {rule}.")
    return array


def _one_each(
    name: str, values: ArrayLike, count: int, things: str, signed: bool = False
) -> Vector:
    array = _numbers(name, values, signed)
    if array.ndim and len(array) != count:
        raise ValueError(f"{name} has {len(array)} values, but there are {count} {things}.")
    return np.broadcast_to(array, count).copy()
