"""`control.voltage = "model"`: the model's PVSystem and Storage elements, as OpenDSS runs them."""

from typing import Any

import numpy as np

from gridloop_feeders.base.arrays import Vector
from gridloop_feeders.model.grid import Grid
from gridloop_feeders.model.signals import Measurement
from gridloop_feeders.opendss.controls import enabled


class OwnDevices:
    """They are the first of the grid's inverters and batteries. The plant gives them only sun."""

    def __init__(self, dss: Any, grid: Grid) -> None:
        self._solar, self._stores = enabled(dss.PVSystem), enabled(dss.Storage)
        self.inverters, self.batteries = len(self._solar), len(self._stores)
        # This interface sets the irradiance without having the admittance matrix built again.
        self._classic = dss.to_dss_python().ActiveCircuit.PVSystems
        self._numbers = [i + 1 for i, pv in enumerate(dss.PVSystem) if pv.Enabled]
        self._panel_kw = np.array([pv.Pmpp or 1.0 for pv in self._solar], float)
        self._max_kw = grid.inverters.max_kw[: self.inverters]
        self._var_limits = [(pv.kvarMax, pv.kvarMaxAbs) for pv in self._solar]
        self._irradiance: Vector = np.full(self.inverters, np.nan)
        self._running: Vector = np.ones(self.inverters)
        for pv in self._solar:  # the run's trace has these shapes in it
            pv.Daily = pv.Yearly = pv.Duty = None
        names = self._solar[0].VariableNames() if self._solar else ["PanelkW", "Efficiency"]
        self._output = [names.index("PanelkW"), names.index("Efficiency")]

    def shine(self, sun_kw: Vector, running: Vector) -> None:
        """Offer each inverter's panels this power. One that is not running gives no vars either."""
        running = running[: self.inverters]
        for index in np.flatnonzero(running != self._running).tolist():
            pv, limits = self._solar[index], self._var_limits[index]
            pv.kvarMax, pv.kvarMaxAbs = limits if running[index] else (0.0, 0.0)
        irradiance = sun_kw[: self.inverters] * running / self._panel_kw
        for index in np.flatnonzero(irradiance != self._irradiance).tolist():
            self._classic.idx = self._numbers[index]
            self._classic.Irradiance = irradiance[index]
        self._running, self._irradiance = running, irradiance

    def read(self, state: Measurement, sun_kw: Vector) -> None:
        """Put what they do into `state`, and into `sun_kw` what they could give uncurtailed."""
        solar_kva, store_kva = _drawn_kva(self._solar), _drawn_kva(self._stores)
        output_kw = np.array([np.prod(pv.VariableValues()[self._output]) for pv in self._solar])
        available_kw = np.maximum(np.minimum(output_kw, self._max_kw), -solar_kva.real)
        on = np.flatnonzero(self._running)
        sun_kw[on] = available_kw[on]
        state.available_kw = _with_first(state.available_kw, available_kw)
        state.inverter_kw = _with_first(state.inverter_kw, solar_kva.real)
        state.inverter_kvar = _with_first(state.inverter_kvar, solar_kva.imag)
        state.battery_kw = _with_first(state.battery_kw, store_kva.real)
        state.battery_kwh = _with_first(state.battery_kwh, [s.kWhStored for s in self._stores])


def _drawn_kva(members: list[Any]) -> Any:
    return np.array([np.sum(member.Powers()) for member in members], complex)


def _with_first(values: Vector, first: Any) -> Vector:
    return np.concatenate((first, values[len(first) :]))
