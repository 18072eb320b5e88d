"""Curtails solar for what vars have left undone, by an equal share from all who contribute."""

from typing import NamedTuple

import numpy as np

from gridloop_controller.voltage import kernels
from gridloop_controller.voltage.zones import Zones
from gridloop_feeders.base.arrays import Matrix, Vector
from gridloop_feeders.model.laws import flushed

_CONTRIBUTING = 0.3  # of the mean sensitivity at which a zone's rise is made
_DARK_SHARE = 0.02  # of the rating, so that a share of an inverter in the dark is not zero
_HARMLESS_PU = 1e-4  # a zone that a cut lowers by less cannot hold it back


class Remainder(NamedTuple):
    """Each zone's state with the vars spent and nothing curtailed."""

    excess_pu: Vector  # over the upper limit
    room_pu: Vector  # above the lower one


class Curtailment:
    """Sets each inverter's most kW.

    An inverter that need not be curtailed is still told how far it may rise in one step, so that
    the sun coming out cannot outrun the vars. A zone that would stay over its limit with no
    solar at all, once the regulators had answered, is not curtailed for. Nor is any zone
    pushed under its lower limit.
    """

    def __init__(self, zones: Zones, rated_kw: Vector, rate: float) -> None:
        """`rate` is the share of the way to a new cut that one step goes."""
        self._rate = rate
        self._all_per_kw = per_kw = zones.per_kw[: zones.count]
        lasting = np.maximum(np.minimum(zones.lasting(zones.per_kw), per_kw), 0)
        self._lasting_pu = lasting @ rated_kw
        mean = lasting**2 @ rated_kw / np.maximum(self._lasting_pu, 1e-30)
        contributes = lasting > _CONTRIBUTING * mean[:, None]
        self._per_kw = np.where(contributes, per_kw, 0).astype(np.float32)
        own_pu = self._per_kw @ rated_kw
        self._own_share = own_pu / np.maximum(np.maximum(per_kw @ rated_kw, own_pu), 1e-30)
        self._own_share += 1e-9  # keeps an excess of -inf what it is
        self._dark_kw, self._total_kw = _DARK_SHARE * rated_kw, max(float(rated_kw.sum()), 1e-9)
        self.restart()

    def restart(self) -> None:
        self.cut_kw: Vector = np.zeros(len(self._dark_kw))

    def relief_pu(self, cut_kw: Vector) -> Matrix:
        """Return how far this cut lowers each zone: by its own contributors, and by all."""
        return np.array([kernels.product(by, cut_kw) for by in (self._per_kw, self._all_per_kw)])

    def limits_kw(self, left: Remainder, kw: Vector, cap_kw: Vector) -> Vector:
        """`left` is what remains with the inverters producing `kw`."""
        sun = float(kw.sum()) / self._total_kw
        max_kw = kernels.production_limits(
            per_kw=self._per_kw,
            excess=left.excess_pu,
            lasting=self._lasting_pu,
            own_share=self._own_share,
            kw=kw,
            dark_kw=self._dark_kw,
            cap_kw=cap_kw,
            sun=sun,
            lowest=min(1 - 1 / (sun + _DARK_SHARE), 0.0),
        )
        if not (cut_kw := np.maximum(kw - max_kw, 0)).any():
            return max_kw
        fall_pu = kernels.product(self._all_per_kw, cut_kw)
        harmed = fall_pu > np.maximum(left.room_pu, _HARMLESS_PU)
        if not harmed.any():
            return max_kw
        share = np.maximum(left.room_pu[harmed] / fall_pu[harmed], 0).min()
        return max_kw + (1 - share) * cut_kw

    def step(self, left: Remainder, kw: Vector, cap_kw: Vector) -> Vector:
        """Return `limits_kw`, eased in over the steps."""
        if not kw.any() and not self.cut_kw.any():
            return cap_kw
        max_kw = self.limits_kw(left, kw, cap_kw)
        cut_kw = np.maximum(kw - max_kw, 0)
        if self._rate < 1:
            cut_kw = flushed(self.cut_kw + self._rate * (cut_kw - self.cut_kw))
            max_kw = np.where(cut_kw > 0.005 * self._dark_kw, np.maximum(kw - cut_kw, 0), max_kw)
        self.cut_kw = cut_kw
        return max_kw
