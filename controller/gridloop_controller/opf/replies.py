"""Each bus's own problem in the distributed method, solved once for whatever it may be told.

A bus minimises its branch's loss, plus the penalty on its ports' distance from the incoming
waves, under Ohm's and Kirchhoff's laws. With its loads linearised, the answer is affine in the
waves. Matrices here are real, and act on complex vectors viewed as pairs of reals.
"""

import numpy as np
from scipy import sparse

from gridloop_controller.opf.ports import BusPorts, FeederPorts, grouped, incidence
from gridloop_controller.opf.problem import Problem
from gridloop_feeders.base.arrays import Matrix, Phasors, Vector
from gridloop_feeders.powerflow.branchflow.sweep import leg_power


class Replies:
    """All buses' answers, with loads linearised at these voltages and device powers."""

    def __init__(
        self, problem: Problem, ports: FeederPorts, voltage: Phasors, power: Phasors
    ) -> None:
        model, legs, loads = problem.model, problem.draws(power), len(problem.loads)
        drawn, slope = leg_power(legs, voltage)
        across = legs.across(voltage)
        # A leg's current changes by direct du + mirrored conj(du) + by_power conj(dx).
        direct = slope.conj() / 2 / np.abs(across) ** 2
        mirrored = (slope / 2 - drawn).conj() / across.conj() ** 2
        by_power = np.append(np.zeros(loads), problem.devices.power) / across.conj()
        owner = np.append(np.full(loads, -1), problem.devices.owner)
        cost = (owner < 0) * slope.real / across.conj() * (problem.objective == "import")
        own_legs, answers, tangents, slots = (
            grouped(model.node_bus[legs.plus], len(model.buses)),
            [],
            [],
            [],
        )
        for bus in ports.buses:
            mine, nodes = own_legs[bus.index], model.nodes(bus.index)
            ends = incidence(legs.plus[mine], legs.minus[mine], nodes)
            shares = (owner[mine, None] == bus.devices) * by_power[mine, None]
            tangent = _real(
                ends.T @ np.hstack([direct[mine, None] * ends, 0 * shares]),
                ends.T @ np.hstack([mirrored[mine, None] * ends, shares], dtype=complex),
            )
            gradient = cost[mine] @ ends @ bus.state[: len(bus.spare)].conj()
            answers.append(_solve(bus, tangent, gradient.view(float)))
            tangents.append(tangent)
            slots += [*range(nodes.start, nodes.stop), *(len(voltage) + bus.devices)]
        sent, state = (list(zip(*part, strict=True)) for part in zip(*answers, strict=True))
        # The waves that a bus sends are `scatter` times those that it was sent, plus `offset`.
        self.scatter: Vector = np.concatenate([block.ravel() for block in sent[0]])
        self._sent = _block_diagonal(sent[1]), np.concatenate(sent[2])
        self._state = _block_diagonal(state[0]), _block_diagonal(state[1]), np.concatenate(state[2])
        self._tangent, self._slots = _block_diagonal(tuple(tangents)), np.array(slots)

    def remainder(self, problem: Problem, voltage: Phasors, power: Phasors) -> Vector:
        """Return the current that each node draws beyond what its tangent gives."""
        legs = problem.draws(power)
        amps = (leg_power(legs, voltage)[0] / legs.across(voltage)).conj()
        current = np.zeros_like(voltage)
        np.add.at(current, legs.plus, amps)
        np.subtract.at(current, legs.minus, amps)
        state = np.append(voltage, power)[self._slots]
        return current[1:-1].view(float) - self._tangent @ state.view(float)

    def offset(self, remainder: Vector) -> Vector:
        return self._sent[0] @ remainder + self._sent[1]

    def state(self, waves: Phasors, remainder: Vector) -> Phasors:
        """Return all node voltages, with the ground's, and then all device powers."""
        by_wave, by_remainder, constant = self._state
        state = np.zeros(len(self._slots) + 2, complex)
        state[0] = 1
        solved = by_wave @ waves.view(float) + by_remainder @ remainder + constant
        state[self._slots] = solved.view(complex)
        return state


def _solve(bus: BusPorts, tangent: Matrix, gradient: Vector) -> list[tuple[Matrix, Matrix, Vector]]:
    """Return the sent waves, then the state: each by incoming wave, by remainder, and constant."""
    state, shared, count = _real(bus.state), _real(bus.shared), len(gradient)
    laws, given = _real(bus.spare) - tangent @ state, np.zeros(len(tangent))
    if bus.index == 1:  # the source holds its voltage
        laws, given = np.vstack([laws, np.eye(2, count)]), np.append(given, [1, 0])
    system = np.zeros((count + len(laws),) * 2)
    system[:count, :count] = _real(bus.curvature)
    system[count:, :count], system[:count, count:] = laws, laws.T
    inverse = np.linalg.inv(system)[:count]
    by_wave, by_remainder = inverse[:, :count] @ shared.T, inverse[:, count : count + len(tangent)]
    constant = inverse @ np.append(-gradient, given)
    reflected = 2 * shared @ by_wave - np.eye(len(shared))
    return [
        (reflected, 2 * shared @ by_remainder, 2 * shared @ constant),
        (state @ by_wave, state @ by_remainder, state @ constant),
    ]


def _real(direct: Phasors, mirrored: Phasors | complex = 0j) -> Matrix:
    """Return the real matrix of x -> direct x + mirrored conj(x)."""
    total, difference = direct + mirrored, direct - mirrored
    matrix = np.empty((2 * direct.shape[0], 2 * direct.shape[1]))
    matrix[0::2, 0::2], matrix[0::2, 1::2] = total.real, -difference.imag
    matrix[1::2, 0::2], matrix[1::2, 1::2] = total.imag, difference.real
    return matrix


def _block_diagonal(blocks: tuple[Matrix, ...]) -> sparse.csr_array:
    heights, widths = np.array([block.shape for block in blocks]).T
    width, left = np.repeat(widths, heights), np.repeat(np.cumsum(widths) - widths, heights)
    starts = np.append(0, np.cumsum(width))
    columns = np.arange(starts[-1]) + np.repeat(left - starts[:-1], width)
    values = np.concatenate([block.ravel() for block in blocks])
    return sparse.csr_array((values, columns, starts), shape=(heights.sum(), widths.sum()))
