"""Turns the controller's setpoints into one device's order. Power drawn is positive here."""

import math
from dataclasses import dataclass

from gridloop_federates.devices.adapter import Link
from gridloop_federates.devices.settings import EquipmentEntry
from gridloop_federates.devices.sunspec.interface import Curve
from gridloop_federates.devices.terms import Terms
from gridloop_feeders.model.curves import InverterCurves
from gridloop_feeders.model.ieee1547 import RESPONSE_S, VOLT_VAR
from gridloop_feeders.model.signals import Setpoints

_SAME_PU = 5e-4  # devices need the voltages of a curve to rise


@dataclass(frozen=True, slots=True)
class Order:
    kw: float | None = None
    max_kw: float | None = None
    kvar: float | None = None
    curve: Curve | None = None  # followed instead of `kvar` by a device that can


def order_for(
    link: Link[EquipmentEntry], terms: Terms, setpoints: Setpoints, sun_kw: float
) -> Order:
    """On a bench, a curve would follow the bench's voltage, so there the vars are sent instead."""
    index, curves = link.device.index, setpoints.curves
    if setpoints.fallback or link.device.kind == "meter":
        return Order()
    if link.device.kind == "battery":
        return Order(kw=min(max(float(setpoints.battery_kw[index]), -link.rated_kw), link.rated_kw))
    wanted = terms.field if link.entry.curves is None else link.entry.curves
    follows = wanted and curves is not None and index not in curves.pinned
    return Order(
        max_kw=max(float(setpoints.inverter_max_kw[index]), 0.0),
        kvar=float(setpoints.inverter_kvar[index]),
        curve=_curve(link, terms, curves, sun_kw) if curves and follows else None,
    )


def _curve(
    link: Link[EquipmentEntry], terms: Terms, curves: InverterCurves, sun_kw: float
) -> Curve | None:
    index, smoothing = link.device.index, float(curves.smoothing[link.device.index])
    if curves.law == "own":
        own = terms.ieee1547.of(link.device.id)
        if own.mode != "volt-var":
            return None
        shares = own.volt_var_points or VOLT_VAR[own.category]
        response_s = RESPONSE_S[own.category] if own.response_time is None else own.response_time
        points = [(pu, -share * link.device.rating) for pu, share in shares]
        return Curve(tuple(points), response_s / smoothing)
    points = curves.volt_var_points(index, sun_kw / max(link.rated_kw, 1e-9))
    for number in range(1, len(points)):
        points[number] = (
            max(points[number][0], points[number - 1][0] + _SAME_PU),
            points[number][1],
        )
    # Going `smoothing` of the way in each period is a first-order lag.
    periods = math.log(0.1) / math.log(1 - smoothing) if smoothing < 1 else 1.0
    return Curve(tuple(points), max(periods, 1.0) * terms.control_period_s)
