"""Identifies a radial feeder's lines from recorded voltages and powers, with no model of it."""

from collections.abc import Mapping

import numpy as np

from gridloop_feeders.base.arrays import Indices, Matrix


def identify_tree(
    voltage_pu: Matrix, p_pu: Matrix, q_pu: Matrix, lines: Mapping[tuple[int, int], complex]
) -> Indices:
    """Return each bus's parent; bus 0 is the substation, and a bus that is cut off has -1.

    The voltage's variance grows away from the substation, and across the line that feeds a bus,
    var(Vi - Vj) = r² var(P) + x² var(Q) + 2 r x cov(P, Q), where P + jQ is the power of its subtree
    (Low, Power System Analysis, Theorem 7.3). Summing the subtree's samples rather than its
    variances makes that hold for correlated loads too.

    Args:
        voltage_pu: Voltage magnitudes, with a row for each sample and a column for each bus.
        p_pu: Each bus's own active power, in the same shape.
        q_pu: Each bus's own reactive power, in the same shape.
        lines: The impedance, in per unit, of every line that might be closed, by its two buses.
    """
    neighbours: dict[int, dict[int, complex]] = {}
    for (first, second), impedance in lines.items():
        neighbours.setdefault(first, {})[second] = impedance
        neighbours.setdefault(second, {})[first] = impedance
    carried = p_pu + 1j * q_pu
    parent = np.full(voltage_pu.shape[1], -1)
    variance = voltage_pu.var(axis=0)
    waiting = set(range(1, len(parent)))

    def mismatch(bus: int, above: int) -> float:
        drop = (neighbours[bus][above].conjugate() * carried[:, bus]).real / voltage_pu[:, bus]
        seen = np.var(voltage_pu[:, above] - voltage_pu[:, bus])
        return float(abs(seen - drop.var()) / (seen + drop.var() + np.finfo(float).tiny))

    for bus in np.argsort(-variance, kind="stable").tolist():
        waiting.discard(bus)
        choices = [other for other in neighbours.get(bus, ()) if other in waiting or other == 0]
        if bus and choices and voltage_pu[:, bus].all():
            parent[bus] = min(choices, key=lambda above: mismatch(bus, above))
            carried[:, parent[bus]] += carried[:, bus]
    return parent
