"""The measurement model: what every meter would read in a given state of the feeder.

The state is what no meter tells: each load's departure from its pseudo-measurement in kW and in
kvar, the level and power factor that the unmetered loads share, and the source's voltage. Each is
counted in its own standard deviations.
"""

from dataclasses import replace

import numpy as np
from scipy import sparse

from gridloop_controller.estimation.readings import MeterSet, MeterValues
from gridloop_feeders.base.arrays import Mask, Matrix, Phasors, Vector
from gridloop_feeders.model.grid import Grid
from gridloop_feeders.model.meters import MeterSettings
from gridloop_feeders.powerflow.admittance import Switching, diagonal
from gridloop_feeders.powerflow.linear import LinearModel, Output
from gridloop_feeders.powerflow.solver import OperatingPoint, PowerFlow

TYPICAL_LEVEL = 0.6  # the pseudo-measurement of a load, as a share of its rating
LEVEL_SIGMA = 1.0
SHARED_KVAR_SIGMA = 0.15  # per kVA of rating
OWN_KVAR_SHARE = 0.3  # of `load_uncertainty`, for kvar that does not follow kW
METERED_SIGMA = 0.02
SOURCE_SIGMA = 0.05


class Model:
    def __init__(self, grid: Grid, settings: MeterSettings, readings: MeterSet) -> None:
        self._grid, self._readings = grid, readings
        self._flow = PowerFlow(grid.network, grid.sites)
        self._source_amps = self._flow.admittance.source_amps
        self.as_modelled = Switching.of(grid.network)
        loads = grid.network.loads
        self._rated = rated = loads.kw + 1j * loads.kvar
        own = np.full(len(rated), settings.load_uncertainty)
        own[readings.loads] = np.hypot(settings.power_noise, METERED_SIGMA)
        unmetered = np.ones(len(rated))
        unmetered[readings.loads] = 0
        self._own_kva, self._own_kvar = own * rated, 1j * OWN_KVAR_SHARE * own * np.abs(rated)
        shared = (LEVEL_SIGMA * rated, 1j * SHARED_KVAR_SIGMA * np.abs(rated))
        self._shared = unmetered[:, None] * np.column_stack(shared)
        self._per_rated = np.ones((2, len(readings.loads)))
        self.states = 2 * len(rated) + 3

    def load_kva(self, state: Vector, snapshot: MeterValues) -> Phasors:
        """Return each load's power at its rated voltage."""
        count, read = len(self._rated), snapshot.load_kva
        kva = TYPICAL_LEVEL * self._rated + self._shared @ state[-3:-1]
        if len(read):
            kw_share, kvar_share = self._per_rated
            kva[self._readings.loads] = read.real / kw_share + 1j * read.imag / kvar_share
        return kva + self._own_kva * state[:count] + self._own_kvar * state[count:-3]

    def solve(self, state: Vector, snapshot: MeterValues, closed: Mask) -> OperatingPoint:
        flow, network = self._flow, self._grid.network
        scale = 1 + SOURCE_SIGMA * state[-1]
        flow.admittance.source_amps = scale * self._source_amps
        flow.network = replace(
            network, source=replace(network.source, emf_v=scale * network.source.emf_v)
        )
        switching = Switching(snapshot.taps, snapshot.capacitors, closed)
        return flow.solve(self.load_kva(state, snapshot), snapshot.site_kva, switching)

    def read(self, point: OperatingPoint) -> Vector:
        """Return what the meters would read at the point that was solved last."""
        source = self._flow.network.source
        volts = point.voltage_v[source.nodes]
        head = volts @ (source.admittance_s @ (source.emf_v - volts)).conj() / 1e3
        everything = (*self._grid.read_voltages(point.voltage_v)[:2], (head.real, head.imag))
        return np.concatenate(everything)[self._readings.rows]

    def supplied(self, closed: Mask) -> Mask:
        return self._flow.matrices(replace(self.as_modelled, closed=closed)).supplied

    def linearise(
        self, state: Vector, snapshot: MeterValues, closed: Mask
    ) -> "MeterJacobian | None":
        """Return the model around this state, or None if the power flow has no solution there."""
        point = self.solve(state, snapshot, closed)
        if not point.converged:
            return None
        tangent = MeterJacobian(
            self, point, state, snapshot, self._source_amps, self._head_by_emf(point)
        )
        self._learn_voltage_dependence(point)
        return tangent

    def inputs_by_state(self) -> sparse.csr_array:
        """Return the derivative of the loads' kW, their kvar and the source by the state."""
        kva = sparse.hstack(
            [diagonal(self._own_kva), diagonal(self._own_kvar), sparse.csr_array(self._shared)],
            format="csr",
        )
        loads = sparse.vstack([kva.real, kva.imag])
        return sparse.csr_array(sparse.block_diag([loads, np.array([[SOURCE_SIGMA]])]))

    def _head_by_emf(self, point: OperatingPoint) -> Vector:
        source = self._grid.network.source
        kva = point.voltage_v[source.nodes] @ (source.admittance_s @ source.emf_v).conj() / 1e3
        return np.array([kva.real, kva.imag])

    def _learn_voltage_dependence(self, point: OperatingPoint) -> None:
        """A load meter reads the power at the present voltage, not at the rated one."""
        flow = self._flow
        leg_v = np.abs(flow.matrices(point.switching).legs @ point.voltage_v)
        drawn = flow.leg_admittance(np.full(len(leg_v), 1 + 1j), leg_v).conj() * leg_v**2
        share = (flow.load_shares.T @ drawn)[self._readings.loads]
        self._per_rated = np.maximum([share.real, share.imag], 0.1)


class MeterJacobian:
    """The model linearised at one point. It gives every node, every site, then the head."""

    def __init__(
        self,
        model: Model,
        point: OperatingPoint,
        state: Vector,
        snapshot: MeterValues,
        source_amps: Phasors,
        head_by_emf: Vector,
    ) -> None:
        self._model, self._linear = model, (linear := LinearModel(point))
        outputs = Output.stack(linear.node_pu(), linear.site_pu(), linear.head())
        self.value, self._outputs, self._head_by_emf = outputs.value, outputs, head_by_emf
        self.capacitors = snapshot.capacitors
        by_emf = np.concatenate([source_amps.real, source_amps.imag, np.zeros(len(snapshot.taps))])
        unknown = [linear.load_kw, linear.load_kvar, sparse.csr_array(by_emf[:, None])]
        self._unknown = sparse.hstack(unknown, format="csr")
        known = [linear.site_kw, linear.site_kvar, linear.taps]
        self._inputs = sparse.hstack([*known, self._unknown], format="csr")
        self._origin = self._input_vector(state, snapshot)

    def predict(self, state: Vector, snapshot: MeterValues) -> Vector:
        change = self._input_vector(state, snapshot) - self._origin
        values = self.value + self._outputs.rows @ self._linear.solve(self._inputs @ change)
        values[-2:] += self._head_by_emf * change[-1]
        return values

    def sensitivity(self, readings: MeterSet) -> Matrix:
        """Return the derivative of each reading by the state."""
        metered = Output(self.value[readings.rows], self._outputs.rows[readings.rows])
        inputs = self._unknown @ self._model.inputs_by_state()
        matrix = self._linear.sensitivity(metered, inputs).dense()
        matrix[-2:, -1] += self._head_by_emf * SOURCE_SIGMA
        return matrix

    def _input_vector(self, state: Vector, snapshot: MeterValues) -> Vector:
        sites, loads = snapshot.site_kva, self._model.load_kva(state, snapshot)
        source = SOURCE_SIGMA * state[-1:]
        return np.concatenate(
            (sites.real, sites.imag, snapshot.taps, loads.real, loads.imag, source)
        )
