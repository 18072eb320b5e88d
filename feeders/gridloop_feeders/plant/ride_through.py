"""What inverters do at abnormal voltage: ride through, cease, trip and return (IEEE 1547-2018)."""

from typing import NamedTuple

import numpy as np

from gridloop_feeders.base.arrays import Mask, Vector
from gridloop_feeders.model.devices import Inverters
from gridloop_feeders.model.ieee1547 import Ieee1547Settings


class _Category(NamedTuple):
    over: tuple[tuple[float, float], ...]  # trip above this pu for this many seconds
    under: tuple[tuple[float, float], ...]
    ceases_outside_pu: tuple[float, float]  # no current meanwhile, but no trip either


_NEVER = (np.inf, np.inf)
# The default settings of the standard's Tables 11 to 13, and the regions of Tables 14 to 16.
_CATEGORIES = {
    "I": _Category(((1.2, 0.16), (1.1, 2.0)), ((0.45, 0.16), (0.7, 2.0)), (0.5, 1.2)),
    "II": _Category(((1.2, 0.16), (1.1, 2.0)), ((0.45, 0.16), (0.7, 10.0)), (0.3, 1.2)),
    "III": _Category(((1.2, 0.16), (1.1, 13.0)), ((0.5, 2.0), (0.88, 21.0)), (0.5, 1.1)),
    "none": _Category((_NEVER, _NEVER), ((0.0, np.inf), (0.0, np.inf)), (0.0, np.inf)),
}
NORMAL_PU = (0.88, 1.1)  # every category's region of continuous operation
_ENTER_SERVICE_PU = (0.917, 1.05)  # Table 4
_ROUNDING_S = 1e-9


class RideThrough:
    """Each inverter judges its lowest and its highest phase."""

    def __init__(self, settings: Ieee1547Settings, inverters: Inverters, step_s: float) -> None:
        each, count = [settings.of(name) for name in inverters.ids], len(inverters)
        categories = [_CATEGORIES[own.abnormal_category] for own in each]
        trips = np.reshape([(*c.over, *c.under) for c in categories], (count, 4, 2))
        self._trip_pu, self._clearing_s = trips.T
        self._cease_pu = np.reshape([c.ceases_outside_pu for c in categories], (count, 2)).T
        self._delay_s = np.array([own.enter_service_delay for own in each], float)
        self._ramp_s = np.array([max(own.enter_service_ramp, _ROUNDING_S) for own in each], float)
        self._step_s = step_s
        self._abnormal_s = np.zeros((4, count))  # for how long each trip's condition has held
        self._normal_s = np.zeros(count)  # of a tripped inverter, towards its return
        self.tripped: Mask = np.zeros(count, bool)
        self.ceased: Mask = np.zeros(count, bool)
        self.share: Vector = np.ones(count)  # of its rated kW that each may produce
        self.calm = True  # all are in full service, and no clock runs

    def notice(self, lowest_pu: Vector, highest_pu: Vector) -> None:
        """Cease or resume at once, which takes no time."""
        self.ceased = (lowest_pu < self._cease_pu[0]) | (highest_pu > self._cease_pu[1])
        self.calm &= not self.ceased.any()

    def advance(self, lowest_pu: Vector, highest_pu: Vector) -> tuple[Mask, Mask]:
        """Pass one step at these voltages. Return which inverters tripped, and which returned."""
        self.notice(lowest_pu, highest_pu)
        abnormal = np.vstack([highest_pu > self._trip_pu[:2], lowest_pu < self._trip_pu[2:]])
        self._abnormal_s = (self._abnormal_s + self._step_s) * abnormal
        due = (self._abnormal_s >= self._clearing_s - _ROUNDING_S).any(axis=0)
        normal = (lowest_pu >= _ENTER_SERVICE_PU[0]) & (highest_pu <= _ENTER_SERVICE_PU[1])
        self._normal_s = (self._normal_s + self._step_s) * (normal & self.tripped)
        back = self.tripped & normal & (self._normal_s >= self._delay_s - _ROUNDING_S)
        new = due & ~self.tripped
        self.tripped = (self.tripped | due) & ~back
        self.share = np.minimum(self.share + self._step_s / self._ramp_s, 1) * ~self.tripped
        self.calm = not (abnormal.any() or self.ceased.any()) and bool((self.share == 1).all())
        return new, back
