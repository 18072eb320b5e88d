"""The registers of an emulated device as it starts: models 1 and 701 to 705, and 713 for a battery.

A point that is not given a value here reads "not implemented", and cannot be written.
"""

import math
from collections.abc import Mapping
from importlib.metadata import version
from typing import Any

from gridloop_federates.devices.adapter import Link
from gridloop_federates.devices.sunspec.points import (
    END,
    HEADER,
    MARKER,
    Frame,
    not_implemented,
    points_of,
)
from gridloop_feeders.model.ieee1547 import RESPONSE_S, VOLT_VAR

BASE = 40000
CURVES, CURVE_POINTS = 3, 6
_HEADROOM = 1.3  # of a rating, that a 16-bit reading must be able to show
_MAX_W, _FIXED_W, _FIXED_VAR, _FIXED_PF, _VOLT_VAR = (1 << bit for bit in range(5))  # CtrlModes

Values = dict[str, float | str]


def _scale_for(most: float) -> int:
    """Return the finest scale factor, down to hundredths, with which this fits an int16."""
    return max(math.ceil(math.log10(max(most, 1e-9) * _HEADROOM / 0x7FFF)), -2)


def _timed(name: str, **values: float) -> Values:
    """The points of one control of model 704, switched off."""
    switches = dict.fromkeys(("Ena", "EnaRvrt", "RvrtTms", "RvrtRem"), 0)
    return {name + suffix: value for suffix, value in (switches | values).items()}


def _curves(link: Link[Any]) -> Values:
    """Each starts as category B of IEEE 1547. The first shows the one in force."""
    values: Values = {"V_SF": -2, "DeptRef_SF": -2, "RspTms_SF": -1, "Ena": 0}
    values |= {"AdptCrvReq": 0, "AdptCrvRslt": 0, "NPt": CURVE_POINTS, "NCrv": CURVES}
    values |= {"RvrtTms": 0, "RvrtRem": 0, "RvrtCrv": 0}
    points = [*VOLT_VAR["B"], *[(0.0, 0.0)] * CURVE_POINTS][:CURVE_POINTS]
    for curve in range(1, CURVES + 1):
        own = {"ActPt": len(VOLT_VAR["B"]), "DeptRef": 1, "Pri": 1, "RspTms": RESPONSE_S["B"]}
        own["ReadOnly"] = curve == 1 or link.device.kind == "battery"
        for number, (pu, share) in enumerate(points, 1):
            own |= {f"Pt[{number}].V": 100 * pu, f"Pt[{number}].Var": 100 * share}
        values |= {f"Crv[{curve}].{name}": value for name, value in own.items()}
    return values


def initial_values(link: Link[Any], unit: int) -> dict[int, Values]:
    """Scale factors come before the points that they scale."""
    inverter, watts, va = (
        link.device.kind == "inverter",
        1e3 * link.rated_kw,
        1e3 * link.device.rating,
    )
    supplied, absorbed = (1e3 * kvar for kvar in link.most_kvar)
    scales: Values = dict.fromkeys(("W_SF", "VA_SF", "Var_SF"), max(_scale_for(va), 0))
    scales |= {"V_SF": _scale_for(link.nominal_v), "PF_SF": -3}
    scales["A_SF"] = _scale_for(2 * va / link.nominal_v)
    settings = {"WMax": watts, "VarMaxInj": supplied, "VarMaxAbs": absorbed, "VNom": link.nominal_v}
    capacity = scales | settings | {f"{name}Rtg": value for name, value in settings.items()}
    capacity |= {"VAMaxRtg": va, "VAMax": va, "NorOpCatRtg": 1, "CtrlModes": _FIXED_W}
    controls: Values = {"WSet_SF": 0, "WSetPct_SF": -1}
    controls |= _timed("WSet", Mod=1, Rvrt=0, Pct=0, PctRvrt=0) | {"WSet": 0}
    found: dict[int, Values] = {
        1: {
            "Mn": "gridloop",
            "Md": f"emulated {link.device.kind}",
            "Vr": version("gridloop"),
            "SN": link.device.id,
            "DA": unit,
        },
        701: scales | {"Hz_SF": -2, "TotWh_SF": 0, "ACType": 2 if link.phases == 3 else 0},
        702: capacity,
        703: {"ES": 1},
        704: controls,
        705: _curves(link),
    }
    if inverter:
        capacity["CtrlModes"] = _MAX_W | _FIXED_W | _FIXED_VAR | _FIXED_PF | _VOLT_VAR
        controls |= {"WMaxLimPct_SF": -1, "VarSet_SF": 0, "VarSetPct_SF": -1, "PF_SF": -3}
        controls |= _timed("WMaxLimPct", Rvrt=100) | {"WMaxLimPct": 100}
        controls |= _timed("VarSet", Mod=1, Pri=1, Rvrt=0, Pct=0, PctRvrt=0) | {"VarSet": 0}
        controls |= _timed("PFWInj", **{".PF": 1, ".Ext": 0, "Rvrt.PF": 1, "Rvrt.Ext": 0})
    else:
        capacity |= {"WChaRteMaxRtg": watts, "WDisChaRteMaxRtg": watts}
        watt_hours = 1e3 * link.rated_kwh
        found[713] = {"WH_SF": max(_scale_for(watt_hours), 0), "Pct_SF": -2, "WHRtg": watt_hours}
        found[713] |= {"SoH": 100, "Sta": 0}
    return found


def is_writable(model: int, name: str, kind: str) -> bool:
    """Of the points that have a value, those that the simulation heeds."""
    if model == 702:
        return name in ("WMax", "VarMaxInj", "VarMaxAbs", "VNom")
    if model == 705:
        stored = name.startswith("Crv") and not name.startswith("Crv[1]")
        heeded = name in ("Ena", "AdptCrvReq", "RvrtTms", "RvrtCrv") or stored
        return kind == "inverter" and heeded and not name.endswith("ReadOnly")
    return model in (703, 704) and not name.endswith(("_SF", "RvrtRem"))


def lay_out(values: Mapping[int, Values]) -> tuple[list[int], dict[int, int]]:
    """Return the registers from `BASE` on, and where in them each model starts."""
    words, starts = list(MARKER), {}
    for model, given in values.items():
        points = points_of(model, CURVES, CURVE_POINTS)
        frame = Frame(points, [word for p in points.values() for word in not_implemented(p)])
        for name, value in ({"ID": model, "L": len(frame.words) - HEADER} | given).items():
            frame.set(name, value)
        starts[model] = len(words)
        words += frame.words
    return [*words, END, 0], starts
