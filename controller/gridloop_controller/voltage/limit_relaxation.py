"""Moves a limit that the regulators will never allow, so that the inverters do not fight for it."""

import numpy as np

from gridloop_controller.voltage.zones import Zones
from gridloop_feeders.base.arrays import Mask, Matrix, Vector

_FOLLOWING = 0.5  # a zone that moves this much with a relay is in that regulator's hands
# A regulator stays judged so for this long, or each cloud would change the aim.
_JUDGED_FOR_S = 900.0


class LimitRelaxation:
    """Arrays of two rows are for the upper limit, then the lower with its sign turned."""

    def __init__(self, zones: Zones, kva: Vector, rated_kw: Vector, most_kvar: Matrix) -> None:
        """`most_kvar` is what each inverter may absorb, and then supply."""
        self._count, self._follows = zones.count, zones.follows_relays
        self.governed: Mask = self._follows > _FOLLOWING  # [zone, regulator]
        self.restart()
        lasting = zones.lasting(zones.per_kvar)
        whole = np.square(zones.per_kvar[: zones.count], dtype=float) @ kva
        # The share of the inverters' hold on each zone that the regulators do not undo.
        self.freedom: Vector = np.minimum(lasting**2 @ kva / np.maximum(whole, 1e-30), 1)
        self._by_vars_pu = np.array([lasting_reach(lasting, kvar) for kvar in most_kvar])
        self._by_sun_pu = lasting_reach(zones.lasting(zones.per_kw), rated_kw)

    def beyond_pu(self, time_s: float, excess_pu: Matrix, can_undo: Mask, sun: float) -> Matrix:
        """Return how far each zone's limit gives way.

        `excess_pu` is that of the zones over their limits, and of the relays over their set points,
        with no control. `can_undo` tells which regulators have taps left to undo the work on each
        side. If all the vars and all the curtailment would not bring a zone into the band with its
        relays at their set points, its regulator is set against the band. A relay could be held
        at the near edge of its own band for a while, but each cloud would then cost a tap step that
        never comes back. So every zone of that regulator settles for what it gets.
        """
        zones, relays = excess_pu[:, : self._count], excess_pu[::-1, self._count :]
        acting = can_undo & np.isfinite(relays)
        settled_pu = zones + np.where(acting, relays, 0) @ self._follows.T
        reach_pu = self._by_vars_pu + np.outer([sun, 0], self._by_sun_pu)
        self._until_s[acting & ((settled_pu > reach_pu) @ self.governed)] = time_s + _JUDGED_FOR_S
        self.opposed: Mask = acting & (time_s < self._until_s)
        return np.where(self.opposed @ self.governed.T, np.maximum(settled_pu, 0), 0.0)

    def restart(self) -> None:
        self._until_s = np.full((2, self._follows.shape[1]), -np.inf)
        self.opposed = self._until_s > 0  # the regulators that are set against each limit


def lasting_reach(sensitivity: Matrix, rating: Vector) -> Vector:
    """Return how far the fleet can move each zone.

    Inverters on other phases work against it, and since their own zones are usually in the same
    trouble, they cannot all be left out.
    """
    return np.maximum(sensitivity @ rating, 0.5 * np.maximum(sensitivity, 0) @ rating)
