"""The compiled inner loops of the backward-forward sweep.

Every vector over nodes ends in one more entry, for the ground. A sparse matrix is the tuple
(row starts, columns, values).
"""

from typing import Any

import numpy as np

from gridloop_feeders.base.arrays import Indices, Matrix, Phasors, Vector
from gridloop_feeders.base.compiling import compiled
from gridloop_feeders.model.network import IMPEDANCE_PU

Rows = tuple[Any, Any, Phasors]
_compiled = compiled(error_model="numpy")


@_compiled
def two_passes(ratio: Rows, impedance: Rows, current: Phasors, voltage: Phasors) -> None:
    """Sum the currents toward the source, then take the voltage drops away from it.

    `current` comes in as each node's own draw, and leaves as its branch's. `voltage` comes in as
    the EMF in each branch.
    """
    starts, columns, values = ratio
    z_starts, z_columns, z_values = impedance
    for node in range(len(starts) - 2, 0, -1):
        flow = current[node]
        for at in range(starts[node], starts[node + 1]):
            current[columns[at]] += values[at] * flow
    for node in range(1, len(starts) - 1):
        total = voltage[node]
        for at in range(starts[node], starts[node + 1]):
            total += values[at] * voltage[columns[at]]
        for at in range(z_starts[node], z_starts[node + 1]):
            total -= z_values[at] * current[z_columns[at]]
        voltage[node] = total


@_compiled
def leg_powers(
    across: Phasors,
    scale: Vector,
    rated: Phasors,
    exponents: Matrix,
    valid_pu: Matrix,
    edge_exponent: Vector,
    power: Phasors,
    slope: Phasors,
) -> None:
    """Fill in each leg's power at this voltage u, and its slope: d power / d ln|u|."""
    for leg in range(len(across)):
        square = (across[leg].real ** 2 + across[leg].imag ** 2) * scale[leg] ** 2
        low, high = valid_pu[leg, 0], valid_pu[leg, 1]
        of_p, of_q, edge = exponents[leg, 0], exponents[leg, 1], edge_exponent[leg]
        if low * low <= square <= high * high:
            p, q = rated[leg].real, rated[leg].imag
            if of_p != 0 or of_q != 0:
                p, q = p * square ** (of_p / 2), q * square ** (of_q / 2)
            power[leg], slope[leg] = complex(p, q), complex(of_p * p, of_q * q)
            continue
        share, growth = square, 2 * square
        if square > high * high:
            share = square / (high * high) * (high**edge if edge else 1.0)
            growth = 2 * share
        elif square > IMPEDANCE_PU**2:
            # The current falls along a line, from the range's edge to the rated impedance's.
            pu, at_edge = np.sqrt(square), (low**edge if edge else 1.0) / low
            rise = (at_edge - IMPEDANCE_PU) / (low - IMPEDANCE_PU)
            share = pu * (IMPEDANCE_PU + rise * (pu - IMPEDANCE_PU))
            growth = share + rise * square
        power[leg], slope[leg] = rated[leg] * share, rated[leg] * growth


@_compiled
def sweep_until_settled(
    ratio: Rows,
    impedance: Rows,
    plus: Indices,
    minus: Indices,
    law: tuple[Vector, Phasors, Matrix, Matrix, Vector],
    voltage: Phasors,
    tolerance: float,
    limit: int,
) -> tuple[bool, Phasors, Phasors, Phasors, Phasors]:
    """Sweep from `voltage`, which is updated, until no leg's voltage moves by `tolerance`.

    Return whether it settled, the branch currents, and each leg's voltage, current and slope.
    """
    count = len(plus)
    current = np.empty_like(voltage)
    across, amps = np.empty(count, np.complex128), np.empty(count, np.complex128)
    slope = np.empty(count, np.complex128)
    for leg in range(count):
        across[leg] = voltage[plus[leg]] - voltage[minus[leg]]
    for _ in range(limit):
        leg_powers(across, law[0], law[1], law[2], law[3], law[4], amps, slope)
        current[:] = 0
        for leg in range(count):
            u = across[leg]
            amps[leg] = amps[leg].conjugate() * u * (1 / (u.real**2 + u.imag**2))
            current[plus[leg]] += amps[leg]
            current[minus[leg]] -= amps[leg]
        voltage[:] = 0
        voltage[0] = 1
        two_passes(ratio, impedance, current, voltage)
        settled = True
        for leg in range(count):
            u = voltage[plus[leg]] - voltage[minus[leg]]
            moved, across[leg] = u - across[leg], u
            settled &= moved.real**2 + moved.imag**2 < tolerance**2
        if settled:
            return True, current, across, amps, slope
    return False, current, across, amps, slope
