"""The batteries' energy balance and limits."""

import numpy as np

from gridloop_feeders.base.arrays import Vector
from gridloop_feeders.model.devices import Batteries


def possible_kw(batteries: Batteries, stored_kwh: Vector, told_kw: Vector, hours: float) -> Vector:
    """Clamp a setpoint to the rating, and to what the store can take or give in `hours`."""
    room = (batteries.kwh - stored_kwh) / batteries.charge_efficiency
    spare = np.maximum(stored_kwh - batteries.reserve_kwh, 0) * batteries.discharge_efficiency
    return np.clip(
        told_kw, -np.minimum(batteries.kw, spare / hours), np.minimum(batteries.kw, room / hours)
    )


def stored_after(batteries: Batteries, stored_kwh: Vector, kw: Vector, hours: float) -> Vector:
    inward = np.where(kw > 0, kw * batteries.charge_efficiency, kw / batteries.discharge_efficiency)
    return np.clip(stored_kwh + inward * hours, 0, batteries.kwh)
