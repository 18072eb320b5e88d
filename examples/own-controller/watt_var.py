"""A voltage control of your own: absorb vars in step with production, above a knee."""

import numpy as np

from gridloop import Grid, Measurement


class WattVar:
    def __init__(self, grid: Grid, knee: float = 0.5, kvar_per_kw: float = 0.6) -> None:
        self.inverters = grid.inverters
        self.knee_kw = knee * grid.inverters.kw
        self.kvar_per_kw = kvar_per_kw

    def step(self, measurement: Measurement) -> tuple[np.ndarray, np.ndarray]:
        """Return each inverter's kvar (absorbing is positive) and the most kW it may produce."""
        above_kw = np.fmax(measurement.available_kw - self.knee_kw, 0)  # 0 where unread
        return self.kvar_per_kw * above_kw, self.inverters.kva
