"""What the sun offers each inverter, also where the inverter does not say."""

import math

import numpy as np

from gridloop_feeders.base.arrays import Vector
from gridloop_feeders.model.signals import Measurement

_AT_LIMIT = 0.02  # of the rating: a real inverter keeps its limit no more closely


class SunReading:
    """Most real inverters state no available power, and are read as having what they produce.

    One that is held at its limit keeps the sun that it last showed online. Otherwise each cut or
    silence would be taken for a cloud, and the inverter would never get its share back.
    """

    def __init__(self, rated_kw: Vector) -> None:
        self._rated_kw = rated_kw
        self.available_kw: Vector = np.zeros(len(rated_kw))
        self._last_online_kw: Vector = self.available_kw
        self.max_kw: Vector = np.full(len(rated_kw), np.inf)  # as last sent

    def read(self, m: Measurement, sent_kvar: Vector) -> tuple[Vector, Vector]:
        """Return kvar and production. An inverter that was not read is taken to obey."""
        kvar, kw, sun_kw = m.inverter_kvar, -m.inverter_kw, m.available_kw
        if math.isnan(kvar @ kw + sun_kw @ sun_kw):
            sun_kw = np.where(np.isnan(sun_kw), self.available_kw, sun_kw)
            kvar = np.where(np.isnan(kvar), sent_kvar, kvar)
            kw = np.where(np.isnan(kw), np.clip(sun_kw, 0, self.max_kw), kw)
        online = m.inverter_online != 0
        if (limited := online & (self.max_kw < self._last_online_kw)).any():
            held = limited & (sun_kw <= kw) & (kw > self.max_kw - _AT_LIMIT * self._rated_kw)
            sun_kw = np.where(held, np.maximum(self._last_online_kw, sun_kw), sun_kw)
        self.available_kw = np.maximum(sun_kw, 0.0, dtype=float)
        self._last_online_kw = np.where(online, self.available_kw, self._last_online_kw)
        return np.array(kvar, dtype=float), np.asarray(kw, dtype=float)
