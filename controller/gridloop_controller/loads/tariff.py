"""What power at the head costs: time-of-use prices and a monthly demand charge."""

import numpy as np

from gridloop_controller.forecast.usual_day import DAY_S
from gridloop_controller.loads.settings import NetworkSettings
from gridloop_feeders.base.arrays import Vector
from gridloop_feeders.model.timeline import Timeline


class Tariff:
    def __init__(self, settings: NetworkSettings, timeline: Timeline) -> None:
        self._timeline = timeline
        prices = sorted((price.from_hour * 3600, price.per_kwh) for price in settings.tariff)
        self._from_s, self._per_kwh = np.array(prices or [(0.0, 0.0)]).T
        self.demand_per_kw = settings.demand_charge_per_kw
        self.applies = bool(self._per_kwh.any() or self.demand_per_kw)
        self.peak_kw = 0.0  # the month's highest so far, which is paid for already
        self._month = timeline.start.month
        self._slot, self._slot_kw = 0, list[float]()

    def per_kwh(self, time_s: Vector) -> Vector:
        """Return the prices. The day's last one holds on past midnight."""
        of_day_s = self._timeline.clock_s(time_s) % DAY_S
        return self._per_kwh[self._from_s.searchsorted(of_day_s, "right") - 1]

    def observe(self, time_s: Vector, head_kw: Vector, slot_s: float) -> None:
        for time, kw in zip(time_s.tolist(), head_kw.tolist(), strict=True):
            if (slot := int(time // slot_s)) != self._slot:
                if self._slot_kw:
                    self.peak_kw = max(self.peak_kw, float(np.mean(self._slot_kw)))
                if (month := self._timeline.moment(time).month) != self._month:
                    self._month, self.peak_kw = month, 0.0
                self._slot, self._slot_kw = slot, []
            if np.isfinite(kw):
                self._slot_kw.append(kw)
