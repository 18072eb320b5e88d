"""Exact derivatives of a power flow with respect to the devices' powers, by a sweep of prices.

A derivative is written d/dp + j d/dq, one for each device.
"""

import numpy as np

from gridloop_controller.opf.problem import Problem
from gridloop_feeders.base.arrays import Indices, Phasors, Vector
from gridloop_feeders.base.compiling import compiled
from gridloop_feeders.powerflow.branchflow.kernels import Rows, two_passes
from gridloop_feeders.powerflow.branchflow.sweep import BackwardForward, Flow


class Derivatives:
    def __init__(self, problem: Problem, sweep: BackwardForward, tolerance: float) -> None:
        self._problem, self._sweep, self._tolerance = problem, sweep, tolerance
        self._counted = np.ones(len(problem.legs))  # legs whose power is taken off the head's
        self._counted[: len(problem.loads)] = problem.objective == "loss"
        self._price = (1 - self._counted).astype(complex)  # each sweep starts from the last one's

    def of_cost(self, flow: Flow) -> Phasors:
        head, supply = self._sweep.head, self._sweep.supply(flow.current)
        by_voltage, by_current = np.zeros((2, len(flow.voltage)), complex)
        by_current[1 : len(head)] = ((head + head.conj().T) @ supply)[1:].conj()
        curtailing = 1
        return curtailing + self._through(
            flow, (by_voltage, by_current), self._counted, self._price
        )

    def of_voltages(self, flow: Flow, weights: Phasors) -> Phasors:
        """Return the derivative of Re(weights @ voltage)."""
        return self._through(flow, (weights, 0 * weights), 0 * self._counted, 0 * self._price)

    def _through(
        self, flow: Flow, partials: tuple[Phasors, Phasors], counted: Vector, price: Phasors
    ) -> Phasors:
        legs, devices, sweep = self._problem.legs, self._problem.devices, self._sweep
        network = sweep.ratio, sweep.impedance, legs.plus, legs.minus
        state = flow.across, flow.amps, flow.slope
        _settle_prices(*network, state, partials, counted, price, self._tolerance)
        shares, count = (
            price[len(legs) - len(devices) :] * devices.power,
            len(self._problem.controls),
        )
        by_p, by_q = (
            np.bincount(devices.owner, part, count) for part in (shares.real, -shares.imag)
        )
        return by_p + 1j * by_q


@compiled(error_model="numpy")
def _settle_prices(
    ratio: Rows,
    impedance: Rows,
    plus: Indices,
    minus: Indices,
    state: tuple[Phasors, Phasors, Phasors],
    partials: tuple[Phasors, Phasors],
    counted: Vector,
    price: Phasors,
    tolerance: float,
) -> None:
    """Update each leg's `price`: a function F changes by Re(price ds) if the leg draws ds more.

    F changes directly by Re(partials[0] dV + partials[1] dJ), less the power of `counted` legs.
    The network is reciprocal, so the adjoint of a sweep is the same sweep.
    """
    across, amps, slope = state
    pull, answer = np.empty_like(partials[0]), np.empty_like(partials[0])
    inverse = np.empty_like(across)
    for leg in range(len(plus)):
        inverse[leg] = across[leg].conjugate() * (
            1 / (across[leg].real ** 2 + across[leg].imag ** 2)
        )
    for _ in range(200):
        for node in range(len(pull)):
            pull[node], answer[node] = partials[0][node], partials[1][node]
        for leg in range(len(plus)):
            by_voltage = (price[leg] * slope[leg]).real * inverse[leg]
            by_voltage -= (counted[leg] + price[leg]) * amps[leg].conjugate()
            pull[plus[leg]] += by_voltage
            pull[minus[leg]] -= by_voltage
        two_passes(ratio, impedance, pull, answer)
        settled = True
        for leg in range(len(plus)):
            new = (answer[plus[leg]] - answer[minus[leg]]).conjugate() * inverse[leg] - counted[leg]
            moved, price[leg] = new - price[leg], new
            settled &= moved.real**2 + moved.imag**2 < tolerance**2
        if settled:
            return
