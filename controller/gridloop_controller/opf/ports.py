"""What each bus of the distributed method shares, and with whom.

A port is one complex number of which a bus keeps a copy: a line's current or sending-end voltage,
shared with the bus at its other end; or a device's power or a limited voltage, shared with the
bus's own projection onto what is allowed.
"""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from gridloop_controller.opf.linearised import branch_sizes
from gridloop_controller.opf.problem import Problem
from gridloop_feeders.base.arrays import Indices, Matrix, Phasors, Vector

# ADMM's penalty on each kind of port, over that of a branch with the feeder's typical drop.
# These change how many rounds it takes, and not the answer.
_VOLTAGE = 6.0
_CURRENT = 0.1
_DEVICE = 0.05
_LIMIT = 10.0

# So that a large multiplier builds up soon, a penalty is also at least its multiplier over a swing.
_VOLTAGE_SWING_PU = 0.01
_CURRENT_SWING = 1.0  # of the most that the branch or the device can carry
_DEAR = 0.5  # a multiplier of the order that curtailment calls for

Name = tuple[str, str, int]  # bus, kind, number


@dataclass(frozen=True, eq=False)
class BusPorts:
    """The fixed part of one bus's problem.

    Its unknowns are its parent's voltage, its branch's current, each child's current and each
    device's power. The matrices give other things from those.
    """

    index: int
    devices: Indices
    state: Phasors  # its voltages, then its devices' powers
    spare: Phasors  # the current that is left for its loads and devices
    shared: Phasors  # its ports, each times the root of its penalty
    curvature: Phasors  # of its loss and its penalties


class FeederPorts:
    """Every port, bus after bus."""

    def __init__(self, problem: Problem, multipliers: Mapping[Name, complex]) -> None:
        self._problem, self._multipliers, model = problem, multipliers, problem.model
        band, devices = problem.band, problem.devices
        sizes, drop = branch_sizes(problem), np.zeros(len(model.buses))
        for index, bus in enumerate(model.buses[1:], start=1):
            own = np.abs(bus.impedance.trace()) * sizes[index] / bus.size**2
            drop[index] = drop[bus.parent] + own
        # Penalties in proportion to each branch's size match at every junction, so that a
        # correction passes on there instead of being reflected.
        self._typical = max(drop.max(), 1e-4)
        self._stiffness = sizes / np.diff(model.first) / self._typical
        device_bus = np.ones(len(problem.controls), np.intp)
        device_bus[devices.owner] = model.node_bus[devices.plus]
        self._own_devices = grouped(device_bus, len(sizes))
        self._own_limits = grouped(model.node_bus[band.plus], len(sizes))
        self._feeds = [np.flatnonzero(np.abs(b.ratio).max(axis=0) > 1e-7) for b in model.buses]

        self.names: list[Name] = []
        self._rules: list[tuple[float, float]] = []
        self._penalties: list[float] = []
        self._sources: list[int] = []  # places in [voltages, currents, devices, limited voltages]
        self.buses = [self._bus(index) for index in range(1, len(sizes))]
        self.root: Vector = np.sqrt(self._penalties)
        self.starts: Indices = np.cumsum([0, *(len(bus.shared) for bus in self.buses)])
        kinds = np.array([kind for _, kind, _ in self.names])
        self.devices: Indices = np.column_stack(
            [np.flatnonzero(kinds == "device"), np.concatenate(self._own_devices)]
        )
        self.limits: Indices = np.column_stack(
            [np.flatnonzero(kinds == "limit"), np.concatenate(self._own_limits)]
        )
        self.links, self.messages = self._links()
        self._usual, self._swing = np.array(self._rules).T

    def outgrown(self, multipliers: Phasors) -> bool:
        """Say whether some penalty is far from the one that its multiplier now asks for."""
        wanted = np.maximum(self._usual, np.abs(multipliers) / self._swing)
        ratio = wanted / self.root**2
        # Solving every bus's problem anew is costly, so the small prices of vars do not count.
        dear = (np.abs(multipliers) > _DEAR) | (self.root**2 * self._swing > _DEAR)
        ratio = ratio[dear & np.isfinite(self._swing)]
        return bool(np.any(ratio > 3) or np.any(ratio < 1 / 5))

    def values(self, voltage: Phasors, current: Phasors, dispatch: Phasors) -> Phasors:
        """Return what each port stands for in this power flow."""
        band = self._problem.band
        limited = band.scale * (voltage[band.plus] - voltage[band.minus])
        return np.concatenate([voltage, current, dispatch, limited])[self._sources]

    def _bus(self, index: int) -> BusPorts:
        problem, model, stiffness = self._problem, self._problem.model, self._stiffness
        bus, children, feeds = model.buses[index], model.children[index], self._feeds[index]
        devices, limits, band = self._own_devices[index], self._own_limits[index], problem.band
        widths = [len(feeds), bus.size, *(model.buses[child].size for child in children)]
        unknowns = np.eye(sum(widths) + len(devices), dtype=complex)
        above, current, *sent, power = np.split(unknowns, np.cumsum(widths))
        voltage = bus.ratio[:, feeds] @ above - bus.impedance @ current
        spare, first, rows = current - bus.shunt @ voltage, len(self.names), []

        def add(
            name: str,
            kind: str,
            port: Phasors,
            penalty: Vector,
            swing: Vector | float,
            source: Indices,
        ) -> None:
            rows.append(port)
            ones, below = np.ones(len(port)), kind.replace("above", "below")
            for number, (usual, span) in enumerate(zip(penalty * ones, swing * ones, strict=True)):
                # Both ends of a line go by the multiplier of the one below.
                multiplier = self._multipliers.get((name, below, number), 0)
                self.names.append((name, kind, number))
                self._rules.append((usual, np.inf if below != kind else span))
                self._penalties.append(max(usual, abs(multiplier) / span))
            self._sources += source.tolist()

        def add_line(line: int, end: str, volts: Phasors, amps: Phasors) -> None:
            own, penalty = model.buses[line], stiffness[line]
            sending = model.first[own.parent] + self._feeds[line]
            add(own.name, f"voltage {end}", volts, _VOLTAGE * penalty, _VOLTAGE_SWING_PU, sending)
            flows = model.size + 1 + model.first[line] + np.arange(own.size)
            add(
                own.name,
                f"current {end}",
                amps,
                _CURRENT / penalty,
                _CURRENT_SWING * penalty * self._typical,
                flows,
            )

        add_line(index, "below", above, current)
        for child, flow in zip(children, sent, strict=True):
            add_line(child, "above", voltage[self._feeds[child]], flow)
            spare = spare - model.buses[child].ratio.T @ flow
        place, rating = 2 * (model.size + 1), np.maximum(problem.controls.rating[devices], 1e-6)
        add(
            bus.name,
            "device",
            power,
            _DEVICE * self._typical / rating,
            _CURRENT_SWING * rating,
            place + devices,
        )
        across = incidence(band.plus[limits], band.minus[limits], model.nodes(index))
        penalty = _LIMIT * np.sqrt(stiffness[index] * stiffness[1] / max(len(band.low), 1))
        place += len(problem.controls)
        add(
            bus.name,
            "limit",
            band.scale[limits, None] * across @ voltage,
            penalty,
            _VOLTAGE_SWING_PU,
            place + limits,
        )

        shared = np.vstack(rows) * np.sqrt(self._penalties[first:])[:, None]
        kept = np.append(feeds, bus.ratio.shape[1] + np.arange(bus.size))
        curvature = shared.conj().T @ shared
        curvature[: len(kept), : len(kept)] += 2 * model.loss_form(index)[kept][:, kept]
        return BusPorts(index, devices, np.vstack([voltage, power]), spare, shared, curvature)

    def _links(self) -> tuple[Indices, int]:
        """Return rows of (port, its other end, message), with one message each way on each line."""
        place = {name: at for at, name in enumerate(self.names)}
        messages: dict[tuple[str, str], int] = {}
        links = []
        for at, (name, kind, number) in enumerate(self.names):
            what, _, end = kind.partition(" ")
            other = place.get((name, f"{what} {'below' if end == 'above' else 'above'}", number))
            if other is not None:
                links.append((at, other, messages.setdefault((name, end), len(messages))))
        return np.array(links, np.intp).reshape(-1, 3), len(messages)


def grouped(bus: Indices, count: int) -> list[Indices]:
    """Return, for each bus, the places in `bus` that name it."""
    ends = np.cumsum(np.bincount(bus, minlength=count))[:-1]
    return np.split(np.argsort(bus, kind="stable"), ends)


def incidence(plus: Indices, minus: Indices, nodes: slice) -> Matrix:
    """Return the matrix that gives the voltage across each pair from one bus's voltages."""
    own = np.arange(nodes.start, nodes.stop)
    return (plus[:, None] == own) * 1.0 - (minus[:, None] == own)
