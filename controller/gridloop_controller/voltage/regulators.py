"""What coordinated control will pay to keep each regulator from tapping.

Absorbing vars lowers a relay's voltage. If that leaves the relay's band, the regulator taps up
and undoes the work, and the two fight until one runs out. So each edge of each band is a
constraint, whose highest price is what the tap beyond it would cost the zones behind it, plus a
little for the wear. A tap that would undo the inverters' work is prevented, one that would
relieve them is let through, and any other is put off for a while, since the cloud may pass.
"""

import numpy as np

from gridloop_controller.voltage import kernels
from gridloop_controller.voltage.zones import Zones
from gridloop_feeders.base.arrays import Mask, Matrix, Vector
from gridloop_feeders.model.network import DEAD_PU, Network

_INSIDE = 0.75  # of the half-band: where a relay is held
_WEAR_VARS = 0.3  # share of their rating that inverters give to put a tap off
_BEHIND = 0.25  # of a tap step: zones that move less are not behind the regulator


class TapHolding:
    """Arrays of shape (2, regulators) are for the top of the band, then its bottom."""

    def __init__(self, network: Network, zones: Zones, full_price: Vector, hold_s: float) -> None:
        regulators = network.regulators
        target_v = np.array([r.target_v for r in regulators], dtype=float)
        half_band = np.array([r.band_v for r in regulators]) / target_v / 2
        self.limit_pu: Matrix = np.array([1 + _INSIDE * half_band, _INSIDE * half_band - 1])
        # A reversible regulator has another band while power flows back, so it is not held.
        self._target_v = np.where([r.reversible for r in regulators], np.nan, target_v)
        self._ends = np.reshape([r.tap_range for r in regulators], (-1, 2)).T
        per_tap = zones.per_tap[: zones.count] / np.array([r.step_pu for r in regulators])
        self._behind = np.where(per_tap > _BEHIND, per_tap, 0.0).T.copy()
        self._wear_price = _WEAR_VARS * full_price if hold_s else np.zeros(len(regulators))
        self._hold_s = hold_s or np.inf
        self._held_s = np.zeros((2, len(regulators)))
        self._taps: Vector = np.zeros(len(regulators))
        self._price: Matrix = np.zeros((2, len(regulators)))
        self._free: Matrix = np.ones((2, len(regulators)))
        self.can_move: Mask = np.ones((2, len(regulators)), dtype=bool)

    def read_pu(self, relay_v: Vector) -> Vector:
        if len(relay_v) != len(self._target_v):
            return np.full(len(self._target_v), np.nan)
        pu = relay_v / self._target_v
        pu[pu < DEAD_PU] = np.nan
        return pu

    def review(self, elapsed_s: float, taps: Vector, holding: Mask) -> None:
        """Lose patience with the edges that are `holding`, and regain it with the others."""
        self._held_s = np.maximum(self._held_s + np.where(holding, elapsed_s, -elapsed_s), 0)
        self._held_s[:, np.abs(taps - self._taps) > 0] = 0
        np.minimum(self._held_s, self._hold_s, out=self._held_s)
        self._taps = taps
        self._price = self._wear_price * np.minimum(2 - 2 * self._held_s / self._hold_s, 1)
        self.can_move = taps != self._ends
        self._free = self.can_move.astype(float, order="C")

    def price(self, prices: Matrix, release: float, most: Matrix) -> None:
        """Set each edge's highest price in `most`, from the zones' `prices`.

        It rises at once, but falls by the share `release` a step, or it would chase the prices
        that it moves.
        """
        kernels.price_taps(prices, self._behind, self._price, self._free, release, most)
