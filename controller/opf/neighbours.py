"""Optimal power flow by messages between neighbouring buses only.

As in Zhang's voltage regulation, each bus solves a small problem of its own, with its own copies
of what it shares with each neighbour, and the two then move toward agreement on the line between
them. His subgradient update is replaced by relaxed ADMM, in which one message carries a copy and
its multiplier together. A bus that misses a message goes on with what it had.

The copies are a line's current and its sending-end voltage, phase by phase. A bus's problem is
its branch's loss under Ohm's and Kirchhoff's laws, with its loads linearised about its own last
voltage. Its devices and voltage limits are met by projection, as if they were further neighbours.
"""

from dataclasses import dataclass

import numba
import numpy as np
from scipy import sparse

from gridloop.controller.opf.linearised import branch_sizes
from gridloop.controller.opf.problem import Answer, Problem
from gridloop.controller.opf.projection import nearest
from gridloop.feeders.arrays import Indices, Mask, Matrix, Phasors, Vector
from gridloop.feeders.branchflow_sweep import Sweep, leg_power

RELAXATION = 0.9  # 0.5 is plain ADMM; nearer 1, news crosses the feeder like a wave
HIGHEST_PRICE = 100.0  # of a voltage limit: it gives way rather than cost more than this
MARGIN_PRICE = 0.3
TUNE = dict(J=0.1, V=6.0, D=0.05, B=10.0)


@dataclass(frozen=True, eq=False)
class _Bus:
    """What stays the same in a bus's problem.

    Its unknowns are its parent's voltage, its branch's current, each child's current and each
    device's power. The matrices give other things from those.
    """

    index: int
    ports: slice  # its part of the list of all ports
    devices: Indices
    voltage: Phasors
    spare: Phasors  # the current that is left for its loads and devices
    shared: Matrix  # its ports, each times the root of its weight
    curvature: Matrix


class Neighbours:
    """The state of every bus. It is kept from one problem to the next, which is the hot start."""

    def __init__(self, problem: Problem, packet_loss: float = 0.0, seed: int = 0) -> None:
        self.packet_loss, self._random = packet_loss, np.random.default_rng(seed)
        self._names: list[tuple[str, str, int]] = []
        self._wave: Phasors = np.zeros(0, complex)
        self.dispatch = problem.controls.idle
        self.voltage: Phasors = np.zeros(0, complex)
        self.disagreement = np.inf  # the most by which a port last moved, in per unit
        self.lay_out(problem)

    def lay_out(self, problem: Problem) -> None:
        """Take a new model, as after a tap change. Ports that it still has keep their state."""
        before = dict(zip(self._names, self._wave.tolist(), strict=True))
        model, band, devices = problem.model, problem.band, problem.devices
        sizes = branch_sizes(problem)
        drop = np.zeros(len(sizes))
        for index, bus in enumerate(model.buses[1:], start=1):
            drop[index] = (
                drop[bus.parent] + np.abs(bus.impedance.diagonal()).mean() * sizes[index] / bus.size
            )
        # Weights that match at every junction keep the waves from being reflected there.
        typical = max(drop.max(), 1e-4)
        stiff = sizes / np.diff(model.first) / typical
        device_bus = np.zeros(len(problem.controls), np.intp)
        device_bus[devices.owner] = model.node_bus[devices.plus]
        own_devices, own_limits = (
            _grouped(at, len(sizes)) for at in (device_bus, model.node_bus[band.plus])
        )
        feeds = [np.flatnonzero(np.abs(bus.ratio).max(axis=0) > 1e-7) for bus in model.buses]

        self._buses, self._names, weights, rest = [], [], [], []
        for index, bus in enumerate(model.buses[1:], start=1):
            children, mine, limits = model.children[index], own_devices[index], own_limits[index]
            widths = [len(feeds[index]), bus.size, *(model.buses[k].size for k in children)]
            unknowns = np.eye(sum(widths) + len(mine))
            above, current, *sent, power = np.split(unknowns, np.cumsum(widths))
            voltage = bus.ratio[:, feeds[index]] @ above - bus.impedance @ current
            spare, flat = current - bus.shunt @ voltage, model.flat_voltage[model.nodes(index)]
            upstream = model.flat_voltage[model.nodes(bus.parent)][feeds[index]]
            ports = [
                (bus.name, "voltage below", above, TUNE["V"] * stiff[index], upstream),
                (bus.name, "current below", current, TUNE["J"] / stiff[index], 0),
            ]
            for child, flow in zip(children, sent, strict=True):
                name, at = model.buses[child].name, feeds[child]
                spare = spare - model.buses[child].ratio.T @ flow
                ports.append(
                    (name, "voltage above", voltage[at], TUNE["V"] * stiff[child], flat[at])
                )
                ports.append((name, "current above", flow, TUNE["J"] / stiff[child], 0))
            rating = np.maximum(problem.controls.rating[mine], 1e-6)
            ports.append(
                (bus.name, "device", power, TUNE["D"] * typical / rating, self.dispatch[mine])
            )
            across = _incidence(band.plus[limits], band.minus[limits], model.nodes(index))
            across *= band.scale[limits, None]
            weight = (
                TUNE["B"] * np.sqrt(stiff[index] * stiff[1] / len(band.low)) if len(limits) else 1
            )
            ports.append((bus.name, "limit", across @ voltage, weight, across @ flat))

            first = len(self._names)
            for name, kind, rows, weight, value in ports:
                self._names += [(name, kind, number) for number in range(len(rows))]
                weights += (np.ones(len(rows)) * weight).tolist()
                rest += (np.ones(len(rows)) * value).tolist()
            shared = np.vstack([port[2] for port in ports]) * np.sqrt(weights[first:])[:, None]
            kept = np.append(feeds[index], bus.ratio.shape[1] + np.arange(bus.size))
            curvature = shared.conj().T @ shared
            curvature[: len(kept), : len(kept)] += 2 * model.loss_form(index)[np.ix_(kept, kept)]
            own = slice(first, len(self._names))
            self._buses.append(
                _Bus(index, own, mine, voltage, spare, _real(shared), _real(curvature))
            )

        self._root = np.sqrt(weights)
        fresh = (self._root * np.array(rest, complex)).tolist()
        self._wave = np.array([before.get(*pair) for pair in zip(self._names, fresh, strict=True)])
        self._connect(problem, np.concatenate(own_devices[1:]), np.concatenate(own_limits[1:]))
        if len(self.voltage) != model.size + 1:
            self.voltage = model.flat_voltage.copy()
        self._power = self.dispatch.copy()  # as each bus last solved it, before projection
        self.linearise(problem)

    def _connect(self, problem: Problem, devices: Indices, limits: Indices) -> None:
        """Find each port's other end, and number the messages: one each way along each line."""
        place = {name: at for at, name in enumerate(self._names)}
        kinds = np.array([kind for _, kind, _ in self._names])
        messages: dict[tuple[str, str], int] = {}
        links = []
        for at, (name, kind, number) in enumerate(self._names):
            what, _, end = kind.partition(" ")
            other = place.get((name, f"{what} {'below' if end == 'above' else 'above'}", number))
            if end and other is not None:
                links.append((at, other, messages.setdefault((name, end), len(messages))))
        self._links, self._messages = np.array(links, np.intp).reshape(-1, 3), len(messages)
        self._devices = np.column_stack([np.flatnonzero(kinds == "device"), devices])
        self._limits = np.column_stack([np.flatnonzero(kinds == "limit"), limits])
        self._starts = 2 * np.array([0, *(bus.ports.stop for bus in self._buses)])
        self._supply = 1 + problem.model.buses[1].size  # bus 1's ports toward the source

    def linearise(self, problem: Problem) -> None:
        """Let each bus take the tangent of its loads at its own voltage, and solve its problem."""
        model, legs = problem.model, problem.draws(self._power)
        power, slope = leg_power(legs, self.voltage)
        across, loads = legs.across(self.voltage), len(problem.loads)
        # di = direct du + mirrored conj(du) + by_power conj(dx)
        direct = slope.conj() / 2 / np.abs(across) ** 2
        mirrored = (slope / 2 - power).conj() / across.conj() ** 2
        by_power = np.append(np.zeros(loads), problem.devices.power) / across.conj()
        owner = np.append(np.full(loads, -1), problem.devices.owner)
        saving = (owner < 0) * slope.real / across.conj() * (problem.objective == "import")
        own_legs = _grouped(model.node_bus[legs.plus], len(model.buses))
        scatter, by_draw, read, read_draw, fixed, drawn = [], [], [], [], [], []
        for bus in self._buses:
            mine = own_legs[bus.index]
            ends = _incidence(legs.plus[mine], legs.minus[mine], model.nodes(bus.index))
            shares = (owner[mine, None] == bus.devices) * by_power[mine, None]
            count, size = bus.voltage.shape[1], len(bus.voltage)
            state = _real(np.vstack([bus.voltage, np.eye(count)[count - len(bus.devices) :]]))
            tangent = _real(
                ends.T @ np.hstack([direct[mine, None] * ends, 0 * shares]),
                ends.T @ np.hstack([mirrored[mine, None] * ends, shares]),
            )
            laws = _real(bus.spare) - tangent @ state
            curvature, shared = bus.curvature, bus.shared
            pull = -(saving[mine] @ ends @ bus.voltage.conj()).view(float)
            given = np.zeros(2 * size)
            if bus.index == 1:  # the source holds its own voltage, and takes any current
                laws, given = np.vstack([laws, np.eye(2, 2 * count)]), np.append(given, [1, 0])
            system = np.zeros((2 * count + len(laws),) * 2)
            system[: 2 * count, : 2 * count] = curvature
            system[2 * count :, : 2 * count], system[: 2 * count, 2 * count :] = laws, laws.T
            inverse = np.linalg.inv(system)[: 2 * count]
            from_waves = inverse[:, : 2 * count] @ shared.T
            from_draw = inverse[:, 2 * count : 2 * (count + size)]
            constant = inverse @ np.append(pull, given)
            scatter.append((2 * shared @ from_waves - np.eye(len(shared))).ravel())
            by_draw.append(2 * shared @ from_draw)
            read.append(state @ from_waves)
            read_draw.append(state @ from_draw)
            fixed.append((2 * shared @ constant, state @ constant))
            drawn.append(tangent)
        self._scatter = np.concatenate(scatter)
        self._by_draw, self._read, self._read_draw, self._tangent = map(
            _block_diagonal, (by_draw, read, read_draw, drawn)
        )
        self._fixed, self._read_fixed = map(np.concatenate, zip(*fixed, strict=True))
        nodes, slots = model.size + 1, []
        for bus in self._buses:
            slots += [*range(nodes)[model.nodes(bus.index)], *(nodes + bus.devices)]
        self._slots = np.array(slots)

    def exchange(self, problem: Problem, rounds: int, margin_pu: float = 0.0) -> None:
        """Run this many rounds, in each of which every bus writes once to each neighbour."""
        legs, controls, band = problem.draws(self._power), problem.controls, problem.band
        amps = (leg_power(legs, self.voltage)[0] / legs.across(self.voltage)).conj()
        current = np.zeros_like(self.voltage)
        np.add.at(current, legs.plus, amps)
        np.subtract.at(current, legs.minus, amps)
        state = np.append(self.voltage, self._power)
        draw = current[1:-1].view(float) - self._tangent @ state[self._slots].view(float)
        shape = rounds, self._messages
        lost = (
            self._random.random(shape) < self.packet_loss
            if self.packet_loss
            else np.zeros(shape, bool)
        )
        self.dispatch = self.dispatch.copy()
        self.disagreement = _rounds(
            self._wave,
            (self._starts, self._scatter, self._fixed + self._by_draw @ draw),
            self._root,
            self._links,
            lost,
            self._supply,
            (self._devices, controls.low, controls.high, controls.rating),
            (self._limits, band.low, band.high, margin_pu, MARGIN_PRICE),
            self.dispatch,
            RELAXATION,
        )
        solved = self._read @ self._wave.view(float) + self._read_draw @ draw + self._read_fixed
        state[self._slots] = solved.view(complex)
        voltage, self._power = np.split(state, [len(self.voltage)])
        # While buses still disagree, a voltage may be one at which no tangent would be of use.
        flat = problem.model.flat_voltage
        self.voltage = np.where(np.abs(voltage - flat) < 0.4, voltage, self.voltage)

    def solve(self, problem: Problem, tolerance: float = 1e-6, max_rounds: int = 100_000) -> Answer:
        """Exchange messages until neighbours agree."""
        done, stretch, due = 0, 50, 100
        while True:
            linearised = done >= due or (done and self.disagreement < tolerance)
            if linearised:
                self.linearise(problem)
                due = done + max(100, done // 4)
            self.exchange(problem, stretch)
            done += stretch
            converged = bool(linearised and self.disagreement < tolerance)
            if converged or done >= max_rounds:
                break
        flow = Sweep(problem.model).solve(problem.draws(self.dispatch))
        cost = problem.cost(flow, self.dispatch)
        return Answer(self.dispatch, flow.voltage, flow.loss, cost, done, converged)


@numba.njit(cache=True, error_model="numpy", fastmath={"reassoc", "contract"})
def _rounds(
    wave: Phasors,
    buses: tuple[Indices, Vector, Vector],
    root: Vector,
    links: Indices,
    lost: Mask,
    supply: int,
    devices: tuple[Indices, Phasors, Phasors, Vector],
    limits: tuple[Indices, Vector, Vector, float, float],
    dispatch: Phasors,
    relaxation: float,
) -> float:
    """Update the waves that come into each port, and return the last round's disagreement."""
    starts, scatter, offset = buses
    sent = np.empty_like(wave)
    incoming, outgoing, worst = wave.view(np.float64), sent.view(np.float64), 0.0
    for missing in lost:
        at, worst = 0, 0.0
        for bus in range(len(starts) - 1):
            own = incoming[starts[bus] : starts[bus + 1]]
            for row in range(starts[bus], starts[bus + 1]):
                weights, total = scatter[at : at + len(own)], offset[row]
                for column in range(len(own)):
                    total += weights[column] * own[column]
                outgoing[row], at = total, at + len(own)
        for link in range(len(links)):
            port = links[link, 0]
            change = sent[links[link, 1]] - wave[port]
            worst = max(worst, (change.real**2 + change.imag**2) / root[port] ** 2)
            if not missing[links[link, 2]]:
                wave[port] += relaxation * change
        for port in range(supply):
            wave[port] += 0.5 * (sent[port] - wave[port])
        for row in range(len(devices[0])):
            port, device = devices[0][row, 0], devices[0][row, 1]
            inverse = 1 / root[port]
            wish = sent[port] * inverse - inverse * inverse  # curtailing a kW costs a kW
            dispatch[device] = nearest(
                wish, devices[1][device], devices[2][device], devices[3][device]
            )
            change = 2 * root[port] * dispatch[device] - sent[port] - wave[port]
            worst = max(worst, (change.real**2 + change.imag**2) * inverse * inverse)
            wave[port] += relaxation * change
        for row in range(len(limits[0])):
            port, limit = limits[0][row, 0], limits[0][row, 1]
            size = np.sqrt(sent[port].real ** 2 + sent[port].imag ** 2) + 1e-12
            low, high = root[port] * limits[1][limit], root[port] * limits[2][limit]
            margin, most = root[port] * limits[3], limits[4] / root[port]
            inside = min(max(size, low + margin), high - margin)
            wanted = min(max(size + min(max(inside - size, -most), most), low), high)
            most = HIGHEST_PRICE / root[port]
            push = min(max(wanted - size, -most), most)
            change = sent[port] * (1 + 2 * push / size) - wave[port]
            worst = max(worst, (change.real**2 + change.imag**2) / root[port] ** 2)
            wave[port] += relaxation * change
    return np.sqrt(worst) / 2


def _grouped(bus: Indices, count: int) -> list[Indices]:
    return np.split(
        np.argsort(bus, kind="stable"), np.cumsum(np.bincount(bus, minlength=count))[:-1]
    )


def _incidence(plus: Indices, minus: Indices, nodes: slice) -> Matrix:
    own = np.arange(nodes.start, nodes.stop)
    return (plus[:, None] == own) * 1.0 - (minus[:, None] == own)


def _real(direct: Phasors, mirrored: Phasors | complex = 0j) -> Matrix:
    """Return the real matrix of x -> direct x + mirrored conj(x), with parts interleaved."""
    total, difference = direct + mirrored, direct - mirrored
    matrix = np.empty((2 * direct.shape[0], 2 * direct.shape[1]))
    matrix[0::2, 0::2], matrix[0::2, 1::2] = total.real, -difference.imag
    matrix[1::2, 0::2], matrix[1::2, 1::2] = total.imag, difference.real
    return matrix


def _block_diagonal(blocks: list[Matrix]) -> sparse.csr_array:
    heights, widths = np.array([block.shape for block in blocks]).T
    width, left = np.repeat(widths, heights), np.repeat(np.cumsum(widths) - widths, heights)
    starts = np.append(0, np.cumsum(width))
    columns = np.arange(starts[-1]) + np.repeat(left - starts[:-1], width)
    values = np.concatenate([block.ravel() for block in blocks])
    return sparse.csr_array((values, columns, starts), shape=(heights.sum(), widths.sum()))
