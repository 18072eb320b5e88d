"""Optimal power flow by messages between neighbouring buses only.

As in Zhang's voltage regulation, each bus solves a small problem of its own, with its own copies
of what it shares with each neighbour, and the two then move toward agreement on the line between
them. His subgradient update is replaced by relaxed ADMM, in which a copy and its multiplier travel
together as one number, the wave √ρ copy - multiplier / √ρ. A bus that misses a message goes on
with the wave that it had.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from gridloop_controller.opf.ports import FeederPorts, Name
from gridloop_controller.opf.problem import Answer, Problem
from gridloop_controller.opf.projection import nearest
from gridloop_controller.opf.replies import Replies
from gridloop_feeders.base.arrays import Indices, Mask, Phasors, Vector
from gridloop_feeders.base.compiling import compiled
from gridloop_feeders.powerflow.branchflow.sweep import BackwardForward

RELAXATION = 0.9  # 0.5 is plain ADMM; nearer 1, news crosses the feeder like a wave
_STRETCH = 50  # rounds between a bus's looks at its loads


@dataclass(frozen=True)
class Firmness:
    """The most cost, for each pu of voltage, that a node will cause before it gives way."""

    at_limit: float = 1e4
    in_margin: float = 0.0
    margins_pu: tuple[float, float] = (0.0, 0.0)  # inside the lower limit, and the upper


class Neighbours:
    """The state of every bus. It is kept from one problem to the next, which is the hot start."""

    def __init__(self, problem: Problem, packet_loss: float = 0.0, seed: int = 0) -> None:
        self._packet_loss, self._random = packet_loss, np.random.default_rng(seed)
        self._multipliers: Phasors = np.zeros(0, complex)
        self._names: list[Name] = []
        self.disagreement = np.inf  # the most by which two copies differ, in per unit
        flat = problem.model.flat_voltage
        self.lay_out(problem, flat, 0 * flat, problem.controls.idle)

    def lay_out(
        self, problem: Problem, voltage: Phasors, current: Phasors, dispatch: Phasors
    ) -> None:
        """Take a new model, as after a tap change: copies from this flow, multipliers as before."""
        self.voltage, self.dispatch = voltage, dispatch
        self._power = dispatch  # as each bus last solved it, before projection
        self._weigh(problem, lambda ports: ports.values(voltage, current, dispatch))

    def _weigh(self, problem: Problem, copies: Callable[[FeederPorts], Phasors]) -> None:
        before = dict(zip(self._names, self._multipliers.tolist(), strict=True))
        self._ports = ports = FeederPorts(problem, before)
        self._names = ports.names
        self._multipliers = np.array([before.get(name, 0j) for name in ports.names])
        self._waves = ports.root * copies(ports) - self._multipliers / ports.root
        self.linearise(problem)

    def linearise(self, problem: Problem) -> None:
        """Let each bus take the tangent of its loads at its own last voltage."""
        self._replies = Replies(problem, self._ports, self.voltage, self._power)

    def exchange(self, problem: Problem, rounds: int, firmness: Firmness | None = None) -> None:
        """Run this many rounds, in each of which every bus writes once to each neighbour."""
        if self._ports.outgrown(self._multipliers):
            copies = (self._waves + self._multipliers / self._ports.root) / self._ports.root
            self._weigh(problem, lambda _: copies)
        ports, controls, band, firm = (
            self._ports,
            problem.controls,
            problem.band,
            firmness or Firmness(),
        )
        remainder = self._replies.remainder(problem, self.voltage, self._power)
        lost = np.zeros((rounds, ports.messages), bool)
        if self._packet_loss:
            lost = self._random.random(lost.shape) < self._packet_loss
        self.dispatch, sent = self.dispatch.copy(), np.empty_like(self._waves)
        self.disagreement = _rounds(
            self._waves,
            sent,
            ports.root,
            (2 * ports.starts, self._replies.scatter, self._replies.offset(remainder)),
            (ports.links, lost, len(problem.model.head)),
            (ports.devices, controls.low, controls.high, controls.rating, self.dispatch),
            (ports.limits, band.low, band.high),
            np.array([firm.at_limit, firm.in_margin, *firm.margins_pu], float),
        )
        self._multipliers = (sent - self._waves) * ports.root / 2
        state = self._replies.state(self._waves, remainder)
        voltage, self._power = np.split(state, [len(self.voltage)])
        # While buses still disagree, a voltage may be one at which no tangent would be of use.
        plausible = np.abs(voltage - problem.model.flat_voltage) < 0.5
        self.voltage = np.where(plausible, voltage, self.voltage)

    def solve(self, problem: Problem, tolerance: float = 1e-6, max_rounds: int = 0) -> Answer:
        """Exchange messages until neighbours agree. By default a small feeder may take longer."""
        max_rounds = max_rounds or max(20_000, 200_000_000 // len(self._waves))
        done, due, converged = 0, 2 * _STRETCH, False
        while not converged and done < max_rounds:
            # A load's law has corners, about which the tangents may flip for ever.
            enough = tolerance * min(max(done / 2000, 1) ** 2, 100)
            fresh = done >= due or (done > 0 and self.disagreement < enough)
            if fresh:
                self.linearise(problem)
                due = done + max(2 * _STRETCH, done // 4)
            stretch = max(_STRETCH, done // 100)
            self.exchange(problem, stretch)
            done += stretch
            converged = fresh and self.disagreement < enough
        flow = BackwardForward(problem.model).solve(problem.draws(self.dispatch))
        cost = problem.cost(flow, self.dispatch)
        return Answer(self.dispatch, flow.voltage, flow.loss, cost, done, converged)


@compiled(error_model="numpy", fastmath={"reassoc", "contract"})
def _rounds(
    waves: Phasors,
    sent: Phasors,
    root: Vector,
    replies: tuple[Indices, Vector, Vector],
    lines: tuple[Indices, Mask, int],
    devices: tuple[Indices, Phasors, Phasors, Vector, Phasors],
    limits: tuple[Indices, Vector, Vector],
    firmness: Vector,
) -> float:
    """Update the waves that come into each port, and return the last round's disagreement."""
    (starts, scatter, offset), (links, lost, source_ports) = replies, lines
    device_ports, least, most, rating, dispatch = devices
    limit_ports, lowest, highest = limits
    at_limit, in_margin, low_margin, high_margin = firmness
    incoming, outgoing = waves.view(np.float64), sent.view(np.float64)
    arriving = waves.copy()
    for missing in lost:
        at = 0
        for bus in range(len(starts) - 1):
            own = incoming[starts[bus] : starts[bus + 1]]
            for row in range(starts[bus], starts[bus + 1]):
                weights, total = scatter[at : at + len(own)], offset[row]
                for column in range(len(own)):
                    total += weights[column] * own[column]
                outgoing[row], at = total, at + len(own)
        for link in range(len(links)):
            port = links[link, 0]
            arriving[port] = sent[links[link, 1]]
            if not missing[links[link, 2]]:
                waves[port] += RELAXATION * (arriving[port] - waves[port])
        for port in range(source_ports):  # the source agrees to any current
            waves[port] = arriving[port] = (waves[port] + sent[port]) / 2
        for row in range(len(device_ports)):
            port, device = device_ports[row, 0], device_ports[row, 1]
            inverse = 1 / root[port]
            wish = sent[port] * inverse - inverse * inverse  # curtailing a kW costs a kW
            dispatch[device] = nearest(wish, least[device], most[device], rating[device])
            arriving[port] = 2 * root[port] * dispatch[device] - sent[port]
            waves[port] += RELAXATION * (arriving[port] - waves[port])
        for row in range(len(limit_ports)):
            port, limit = limit_ports[row, 0], limit_ports[row, 1]
            inverse = 1 / root[port]
            pu = np.sqrt(sent[port].real ** 2 + sent[port].imag ** 2) * inverse + 1e-12
            low, high, give = lowest[limit], highest[limit], inverse * inverse
            inside = _clip(pu, low + low_margin, high - high_margin)
            push = _clip(inside - pu, -in_margin * give, in_margin * give)
            push = _clip(_clip(pu + push, low, high) - pu, -at_limit * give, at_limit * give)
            arriving[port] = sent[port] * (1 + 2 * push / pu)
            waves[port] += RELAXATION * (arriving[port] - waves[port])
    worst = 0.0
    for port in range(len(waves)):
        worst = max(worst, abs(arriving[port] - waves[port]) / root[port])
    return worst / (2 * (1 - RELAXATION))


@compiled()
def _clip(value: float, low: float, high: float) -> float:
    return min(max(value, low), high)
