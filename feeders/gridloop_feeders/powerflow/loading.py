"""How heavily lines and transformers are loaded, from the node voltages alone."""

from collections.abc import Sequence
from itertools import groupby

import numpy as np
from scipy import sparse

from gridloop_feeders.base.arrays import Indices, Matrix, Vector
from gridloop_feeders.model.network import DEAD_PU, Network
from gridloop_feeders.powerflow.admittance import Admittance, Switching
from gridloop_feeders.powerflow.linear import LinearModel, Output
from gridloop_feeders.powerflow.losses import SolvedVoltages


class RatedPhases:
    """Each phase of the first terminal of each of `Network.rated`.

    A single-phase winding may lie between two phases, so all of its conductors count as one.
    """

    def __init__(self, network: Network) -> None:
        elements = [network.elements[index] for index in network.rated]
        widths = np.array([element.nodes.shape[1] for element in elements], np.intp)
        owner = np.repeat(np.arange(len(elements)), widths)
        conductor = np.arange(len(owner)) - np.repeat(np.cumsum(widths) - widths, widths)
        phases = np.array([element.phases for element in elements], np.intp)[owner]
        counted = np.flatnonzero((phases == 1) | (conductor < phases))
        opens = (phases[counted] > 1) | (conductor[counted] == 0)
        # From the terminals' conductors, one element after another, to the phases.
        self.sums = sparse.csr_array(
            (np.ones(len(counted)), (opens.cumsum() - 1, counted)), shape=(opens.sum(), len(owner))
        )
        self.first_conductor: Indices = counted[opens]
        self.rated: Indices = owner[self.first_conductor]  # each phase's place in `Network.rated`
        each = [elements[index] for index in self.rated]
        self.rating_kva = np.array([e.rating_kva / e.phases for e in each], float)
        self.in_amperes = np.array([e.kind != "transformer" for e in each], bool)
        nodes = np.concatenate([np.zeros(0, np.intp), *(e.nodes[0] for e in elements)])
        self.node: Indices = nodes[self.first_conductor]


class Loading:
    """A line is judged by its current and a transformer by its kVA, each on its heaviest phase."""

    def __init__(self, network: Network) -> None:
        self._network, self._phases = network, RatedPhases(network)
        self._stack = stack = Admittance(network)
        each = [stack.conductors(index, 0) for index in network.rated]
        self._wires = np.concatenate([np.zeros(0, np.intp), *each])
        self._primitive = stack.primitive[self._wires]
        self._starts = np.searchsorted(self._phases.rated, np.arange(len(network.rated)))
        self._base_v = network.node_base_v[self._phases.node, None]

    def pu(self, flows: Sequence[SolvedVoltages]) -> Matrix:
        """Return a row for each flow, and a column for each of `Network.rated`."""
        if not len(self._wires):
            return np.zeros((len(flows), 0))
        groups = groupby(flows, lambda flow: (id(flow.taps), id(flow.closed)))
        return np.vstack([self._alike(list(group)) for _, group in groups])

    def _alike(self, flows: list[SolvedVoltages]) -> Matrix:
        phases, in_service = self._phases, np.ones(len(self._network.capacitors))
        scale = self._stack.scale(Switching(flows[0].taps, in_service, flows[0].closed))[:, None]
        volts = self._stack.incidence @ np.array([flow.voltage_v for flow in flows]).T
        amps = scale[self._wires] * (self._primitive @ (scale * volts))
        for column, flow in enumerate(flows):
            for element, (_, flowing) in flow.tripped_amps(self._network).items():
                rows = np.flatnonzero(self._stack.element[self._wires] == element)
                amps[rows, column] = flowing[: len(rows)]
        by_power = np.abs(phases.sums @ (volts[self._wires] * amps.conj()))
        by_current = np.abs(amps[phases.first_conductor]) * self._base_v
        kva = np.where(phases.in_amperes[:, None], by_current, by_power) / 1e3
        return np.maximum.reduceat(kva / phases.rating_kva[:, None], self._starts).T


def rated_flows(model: LinearModel) -> tuple[Output, Output, Vector, Indices]:
    """Return the kW and kvar of each rated phase, its rating, and its place in `Network.rated`."""
    network = model.point.model.network
    phases, flows = RatedPhases(network), model.flows(network.rated)
    # A line is rated in amperes, so at a low voltage it carries less.
    pu = np.minimum(np.append(model.node_pu().value, 1), 1)[phases.node]
    rating_kva = phases.rating_kva * np.where(phases.in_amperes & (pu > DEAD_PU), pu, 1)
    return (
        flows.kw.combined(phases.sums),
        flows.kvar.combined(phases.sums),
        rating_kva,
        phases.rated,
    )
