"""What someone else's controller has told the emulated devices. It wins over our setpoints."""

from dataclasses import dataclass

import numpy as np

from gridloop_feeders.base.arrays import Indices, Matrix, Vector
from gridloop_feeders.model.signals import Setpoints
from gridloop_feeders.plant.chargers import Chargers
from gridloop_feeders.plant.device_reports import External

# Columns of a table of orders, which has a row for each emulated device. NaN is no order.
# ORDER_KW is a battery's power, or the most that a charger may draw. ORDER_MAX_KW is the most that
# an inverter may produce. Absorbed vars are positive.
ORDER_KW, ORDER_MAX_KW, ORDER_KVAR = range(3)
ORDER_COLUMNS = 3


@dataclass(frozen=True, eq=False)
class OutsideOrders:
    """The orders of one step. `emulated` says whose rows the table has."""

    emulated: External
    table: Matrix

    def for_inverters(self, kvar: Vector, max_kw: Vector) -> tuple[Vector, Vector]:
        at, rows = self.emulated.inverters, self.emulated.split(self.table)[0]
        return _put(kvar, at, rows[:, ORDER_KVAR]), _put(max_kw, at, rows[:, ORDER_MAX_KW])

    def for_batteries(self, kw: Vector) -> Vector:
        return _put(kw, self.emulated.batteries, self.emulated.split(self.table)[1][:, ORDER_KW])

    def for_cars(self, kw: Vector, chargers: Chargers, time_s: float) -> Vector:
        """A car under an outside limit draws all that the limit and the car itself allow."""
        limit_kw = self.emulated.split(self.table)[2][:, ORDER_KW]
        given = ~np.isnan(limit_kw)
        if not given.any():
            return kw
        none, limited = np.zeros(0), self.emulated.chargers[given]
        told = Setpoints(
            step=0,
            expires_s=time_s,
            inverter_kvar=none,
            inverter_max_kw=none,
            battery_kw=none,
            charger=limited,
            charger_kw=limit_kw[given],
        )
        return np.where(np.isin(chargers.cars.charger, limited), chargers.rate_kw(time_s, told), kw)


def _put(ours: Vector, at: Indices, theirs: Vector) -> Vector:
    values = ours.copy()
    values[at] = np.where(np.isnan(theirs), ours[at], theirs)
    return values
