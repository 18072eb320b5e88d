"""Lets the controller work on its own model, while measurements and setpoints name the plant's."""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from gridloop_feeders.base.arrays import Indices, Vector
from gridloop_feeders.model.network import Network
from gridloop_feeders.model.signals import Measurement


class _Match:
    """Pairs the things that two lists name alike."""

    def __init__(self, metered: Sequence[str], modelled: Sequence[str]) -> None:
        place = {name: index for index, name in enumerate(metered)}
        self._metered_count = len(metered)
        self._source: Indices = np.array([place.get(name, -1) for name in modelled], np.intp)

    def modelled(self, values: Vector) -> Vector:
        """Reorder readings for the model. What the feeder lacks was not read."""
        return np.append(values, np.nan)[self._source] if len(values) else values

    def metered(self, values: Vector, others: Vector | float = np.nan) -> Vector:
        result = np.append(np.broadcast_to(others, self._metered_count), np.nan)
        result[self._source] = values
        return result[:-1]

    def indices(self, chosen: Vector) -> Vector:
        return np.flatnonzero(np.isin(self._source, chosen)).astype(float)


class ModelView:
    """Only the names of the plant's network are used: they are the meters' addresses."""

    def __init__(self, plant: Network, model: Network) -> None:
        def match(names: Callable[[Network], Sequence[str]]) -> _Match:
            return _Match(names(plant), names(model))

        self.nodes = match(lambda network: network.node_names)
        self.regulators = match(lambda network: [each.name for each in network.regulators])
        self.capacitors = match(lambda network: [each.name for each in network.capacitors])
        self._loads = match(lambda network: network.loads.names)
        self._elements = match(lambda network: [each.name for each in network.elements])
        self._rated = match(lambda network: [network.elements[i].name for i in network.rated])

    def read(self, m: Measurement) -> Measurement:
        return replace(
            m,
            voltage_pu=self.nodes.modelled(m.voltage_pu),
            load_kw=self._loads.modelled(m.load_kw),
            load_kvar=self._loads.modelled(m.load_kvar),
            taps=self.regulators.modelled(m.taps),
            relay_v=self.regulators.modelled(m.relay_v),
            capacitors=self.capacitors.modelled(m.capacitors),
            loading_pu=self._rated.modelled(m.loading_pu),
            switched=self._elements.indices(m.switched) if len(m.switched) else m.switched,
        )

    def shown(self, metered: Measurement, estimated: Measurement) -> Measurement:
        """Return a measurement in the plant's order, with the controller's estimates in it."""
        voltage_pu = self.nodes.metered(estimated.voltage_pu, others=metered.voltage_pu)
        return replace(metered, voltage_pu=voltage_pu, site_pu=estimated.site_pu)
