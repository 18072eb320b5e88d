"""How a feeder's voltages answer its inverters, by the linear model."""

from functools import cached_property

import numpy as np
from scipy.sparse.linalg import LinearOperator

from gridloop_feeders.base.arrays import Phasors
from gridloop_feeders.model.grid import Grid
from gridloop_feeders.powerflow.admittance import Sparse, pick
from gridloop_feeders.powerflow.linear import LinearModel, Output
from gridloop_feeders.powerflow.solver import OperatingPoint, PowerFlow

_TYPICAL_LOAD = 0.5  # of the model's loads, which are given at their peak
_LIGHT_LOAD = 0.25  # a sunny holiday noon


class Response:
    """Sensitivities at one operating point, signed so that they are positive.

    They are the fall in a reading for each kvar absorbed, or for each kW curtailed.
    """

    def __init__(self, grid: Grid, point: OperatingPoint) -> None:
        self.model = model = LinearModel(point)
        self._at = pick(grid.inverters.site, len(grid.sites))
        self.terminal: Output = model.site_pu().combined(self._at)
        self.kvar: Sparse = -model.site_kvar @ self._at.T

    @cached_property
    def kw(self) -> Sparse:
        return -self.model.site_kw @ self._at.T

    @cached_property
    def reactance(self) -> LinearOperator:
        """Low's X: the fall in each inverter's terminal voltage for each one's vars."""
        return self.model.sensitivity(self.terminal, self.kvar)


class FeederResponse:
    """The operating points at which voltage control is designed and certified."""

    def __init__(self, grid: Grid) -> None:
        self.grid = grid
        self._flow = PowerFlow(grid.network, grid.sites)

    @cached_property
    def typical(self) -> Response:
        """Half load and no sun, with every regulator at the centre of its band."""
        point = self._flow.settle(_TYPICAL_LOAD)
        return Response(self.grid, point if point.converged else self._flow.solve(0.0))

    @cached_property
    def corners(self) -> list[Response]:
        """The typical point, full load with no sun, and light load with full sun.

        A corner that the feeder cannot carry without control is left out.
        """
        grid, inverters = self.grid, self.grid.inverters
        produced = inverters.rated_kw
        sun: Phasors = -np.bincount(inverters.site, produced, len(grid.sites)).astype(complex)
        typical = self.typical.model.point
        points = (self._flow.solve(_LIGHT_LOAD, sun, typical.switching), self._flow.solve(1.0))
        return [self.typical, *(Response(grid, point) for point in points if point.converged)]
