"""One emulated SunSpec device: what it shows, what it accepts, and the orders that result."""

import math
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import numpy as np
from pymodbus.constants import ExcCodes

from gridloop_federates.devices.adapter import Link
from gridloop_federates.devices.sunspec.points import Frame, points_of
from gridloop_federates.devices.sunspec.served_map import (
    CURVE_POINTS,
    CURVES,
    initial_values,
    is_writable,
    lay_out,
)

_VOLT_VAR = "VoltVar"
_CONTROLS = ("WMaxLimPct", "WSet", "VarSet", "PFWInj")  # the first part of their points' names
_VAR_MODES = ("VarSet", "PFWInj", _VOLT_VAR)
_COMPLETED, _FAILED = 1, 2
_OFF, _RUNNING, _THROTTLED = 0, 3, 4  # InvSt
_REVERTED = {
    "WMaxLimPct": {"WMaxLimPct": "WMaxLimPctRvrt"},
    "WSet": {"WSet": "WSetRvrt", "WSetPct": "WSetPctRvrt"},
    "VarSet": {"VarSet": "VarSetRvrt", "VarSetPct": "VarSetPctRvrt"},
    "PFWInj": {"PFWInj.PF": "PFWInjRvrt.PF", "PFWInj.Ext": "PFWInjRvrt.Ext"},
}
# What may be written, by the end of a point's name. The first match counts.
_RANGES: dict[str, tuple[float, float]] = {
    **dict.fromkeys(("Ena", "EnaRvrt", "ES", ".Ext", "WSetMod", "Pri"), (0, 1)),
    **dict.fromkeys(("WMaxLimPct", "WMaxLimPctRvrt"), (0, 100)),
    **dict.fromkeys(("Pct", "PctRvrt", ".Var"), (-100, 100)),
    **dict.fromkeys(("AdptCrvReq", "RvrtCrv"), (0, CURVES)),
    "VarSetMod": (0, 4),
    "DeptRef": (0, 3),
    "ActPt": (0, CURVE_POINTS),
    ".PF": (0.001, 1),
    "VNom": (1, math.inf),
}


@dataclass(frozen=True, slots=True)
class Terminals:
    """The simulation's truth. Power drawn from the grid is positive."""

    kw: float
    kvar: float
    pu: float
    online: bool
    available_kw: float = 0.0
    stored_kwh: float = 0.0


class ServedDevice:
    def __init__(self, link: Link[Any], unit: int, hertz: float) -> None:
        self._link, self._hertz, values = link, hertz, initial_values(link, unit)
        self.words, starts = lay_out(values)
        self._frames = {
            model: Frame(points_of(model, CURVES, CURVE_POINTS), self.words, -start)
            for model, start in starts.items()
        }
        self._writable = {
            starts[model] + offset: (model, name)
            for model, given in values.items()
            for name, point in self._frames[model].points.items()
            if name in given and is_writable(model, name, link.device.kind)
            for offset in range(point.offset, point.end)
        }
        self._kw_sign = 1.0 if link.entry.flip_kw else -1.0
        self._kvar_sign = 1.0 if link.entry.flip_kvar else -1.0
        self._ends: dict[str, float] = {}  # of each control that is on; the newest comes last
        self._now: Terminals | None = None
        self._shown: Terminals | None = None
        self._given_wh = self._taken_wh = self._curve_kvar = 0.0
        self._ordered = False  # whether anything was ever written
        self._order = (math.nan, math.nan, math.nan)
        self._outdated = False  # an order takes several writes, and is worked out once

    @property
    def order(self) -> tuple[float, float, float]:
        """A row of `outside_orders`."""
        if self._outdated:
            self._decide()
            self._outdated = False
        return self._order

    def advance(self, terminals: Terminals, step_s: float) -> None:
        self._now, watt_hours = terminals, terminals.kw * step_s / 3.6
        self._given_wh += max(-watt_hours, 0)
        self._taken_wh += max(watt_hours, 0)
        if _VOLT_VAR in self._ends:
            response_s = self._value(705, "Crv[1].RspTms")
            share = 1 - 0.1 ** (step_s / response_s) if response_s else 1.0
            self._curve_kvar += share * (self._on_curve(terminals) - self._curve_kvar)
        else:
            self._curve_kvar = terminals.kvar
        self._outdated = self._ordered

    def expire(self, now: float) -> None:
        for control in [control for control, end in self._ends.items() if end <= now]:
            self._revert(control)
            self._outdated = True

    def before_read(self, now: float) -> None:
        self.expire(now)
        if self._now is not None and self._shown is not self._now:
            self._show(self._now)
        for control, end in self._ends.items():
            model, prefix = _place_of(control)
            self._frames[model].set(
                f"{prefix}RvrtRem", math.ceil(end - now) if end < math.inf else 0
            )

    def write(self, offset: int, words: list[int], now: float) -> ExcCodes | None:
        """Take all of a write or none. It may span read-only points that it does not change."""
        self.expire(now)
        span, before = range(offset, offset + len(words)), self.words[offset : offset + len(words)]
        written = dict.fromkeys(self._writable[at] for at in span if at in self._writable)
        fixed = zip(span, words, before, strict=True)
        if not written or any(new != old and at not in self._writable for at, new, old in fixed):
            return ExcCodes.ILLEGAL_ADDRESS
        self.words[span.start : span.stop] = words
        if not all(self._is_allowed(model, name) for model, name in written):
            self.words[span.start : span.stop] = before
            return ExcCodes.ILLEGAL_VALUE
        if (705, "AdptCrvReq") in written and (curve := int(self._value(705, "AdptCrvReq"))):
            self._frames[705].set("AdptCrvRslt", _COMPLETED if self._adopt(curve) else _FAILED)
        for control in dict.fromkeys(filter(None, (_control_of(*each) for each in written))):
            self._restart(control, now)
        self._ordered = self._outdated = True
        return None

    def _value(self, model: int, name: str) -> float:
        return self._frames[model].get(name) or 0.0

    def _is_allowed(self, model: int, name: str) -> bool:
        low, high = next(
            (r for end, r in _RANGES.items() if name.endswith(end)), (-math.inf, math.inf)
        )
        if model == 702 and name != "VNom":
            high = self._value(702, f"{name}Rtg")
        value = self._frames[model].get(name)
        return value is not None and low <= value <= high

    def _restart(self, control: str, now: float) -> None:
        model, prefix = _place_of(control)
        self._ends.pop(control, None)
        self._frames[model].set(f"{prefix}RvrtRem", 0)
        if self._value(model, f"{prefix}Ena"):
            self._ends[control] = now + (self._value(model, f"{prefix}RvrtTms") or math.inf)

    def _revert(self, control: str) -> None:
        model, prefix = _place_of(control)
        if control == _VOLT_VAR:  # going back to no curve, or to a flat one, ends the order
            curve = int(self._value(705, "RvrtCrv"))
            on = bool(curve) and self._adopt(curve) and any(v for _, v in self._points(1))
        else:
            on = bool(self._value(704, f"{prefix}EnaRvrt"))
            for name, source in _REVERTED[control].items():
                self._frames[704].set(name, self._value(704, source))
        self._frames[model].set(f"{prefix}Ena", on)
        self._frames[model].set(f"{prefix}RvrtRem", 0)
        self._ends[control] = math.inf
        if not on:
            del self._ends[control]

    def _points(self, curve: int) -> list[tuple[float, float]]:
        count = int(self._value(705, f"Crv[{curve}].ActPt"))
        names = (f"Crv[{curve}].Pt[{number}]" for number in range(1, count + 1))
        return [(self._value(705, f"{name}.V"), self._value(705, f"{name}.Var")) for name in names]

    def _adopt(self, curve: int) -> bool:
        points, frame = self._points(curve), self._frames[705]
        if len(points) < 2 or any(a[0] > b[0] for a, b in pairwise(points)):
            return False
        first, second, source = (
            frame.points[f"Crv[{number}].ActPt"].offset - frame.first for number in (1, 2, curve)
        )
        self.words[first:second] = self.words[source : source + second - first]
        frame.set("Crv[1].ReadOnly", 1)
        return True

    def _on_curve(self, terminals: Terminals) -> float:
        percent_v = 100 * terminals.pu * self._link.nominal_v / self._value(702, "VNom")
        curve_v, curve_var = np.transpose(self._points(1))
        percent = float(np.interp(percent_v, curve_v, curve_var))
        return self._kvar_of(percent, int(self._value(705, "Crv[1].DeptRef")))

    def _kvar_of(self, percent: float, reference: int) -> float:
        """The references are those of DeptRef and VarSetMod."""
        most = self._value(702, "VarMaxAbs" if self._kvar_sign * percent > 0 else "VarMaxInj")
        bases = (
            self._value(702, "WMax"),
            most,
            min(most, 1e3 * self._spare_kvar()),
            self._value(702, "VAMax"),
        )
        return self._kvar_sign * percent / 100 * bases[reference] / 1e3

    def _spare_kvar(self) -> float:
        kw = self._now.available_kw if self._now else 0.0
        return math.sqrt(max(self._link.device.rating**2 - kw**2, 0))

    def _decide(self) -> None:
        value, most_kw, kw = self._value, self._value(702, "WMax") / 1e3, math.nan
        if "WSet" in self._ends:
            given_kw = value(704, "WSetPct") / 100 * most_kw
            given_kw = value(704, "WSet") / 1e3 if value(704, "WSetMod") else given_kw
            kw = min(max(self._kw_sign * given_kw, -most_kw), most_kw)
        if self._link.device.kind == "battery":
            self._order = (kw if value(703, "ES") else 0.0, math.nan, math.nan)
        elif not value(703, "ES"):
            self._order = (math.nan, 0.0, 0.0)
        else:
            limits = [max(-kw, 0)] if "WSet" in self._ends else []
            limits += [most_kw] if value(702, "WMax") < value(702, "WMaxRtg") else []
            if "WMaxLimPct" in self._ends:
                limits.append(value(704, "WMaxLimPct") / 100 * most_kw)
            self._order = (math.nan, min(limits, default=math.nan), self._ordered_kvar())

    def _ordered_kvar(self) -> float:
        """Of the three ways to set vars, the one that was written last counts."""
        value, vars_first = self._value, True
        mode = next((control for control in reversed(self._ends) if control in _VAR_MODES), None)
        if mode is None:
            return math.nan
        if mode == _VOLT_VAR:
            kvar, vars_first = self._curve_kvar, bool(value(705, "Crv[1].Pri"))
        elif mode == "PFWInj":
            kvar = abs(self._now.kw if self._now else 0) * math.tan(
                math.acos(value(704, "PFWInj.PF"))
            )
            kvar *= 1 if value(704, "PFWInj.Ext") else -1  # under-excited is absorbing
        else:
            reference, vars_first = int(value(704, "VarSetMod")), bool(value(704, "VarSetPri"))
            kvar = self._kvar_sign * value(704, "VarSet") / 1e3
            kvar = kvar if reference == 4 else self._kvar_of(value(704, "VarSetPct"), reference)
        room = math.inf if vars_first else self._spare_kvar()
        supplied, absorbed = (min(value(702, n) / 1e3, room) for n in ("VarMaxInj", "VarMaxAbs"))
        return min(max(kvar, -supplied), absorbed)

    def _show(self, now: Terminals) -> None:
        self._shown, link, frame = now, self._link, self._frames[701]
        va, volts = 1e3 * math.hypot(now.kw, now.kvar), now.pu * link.nominal_v
        line_ratio = math.sqrt(3) if link.phases == 3 else 1.0
        to_neutral = volts / line_ratio if link.delta else volts
        throttled = -now.kw < 0.99 * now.available_kw and link.device.kind == "inverter"
        values = {
            "St": now.online,
            "ConnSt": now.online,
            "InvSt": _OFF if not now.online else _THROTTLED if throttled else _RUNNING,
            "Alrm": 0,
            "W": 1e3 * self._kw_sign * now.kw,
            "Var": 1e3 * self._kvar_sign * now.kvar,
            "VA": va,
            "PF": 1e3 * self._kw_sign * now.kw / va if va else 1,
            "A": va / to_neutral if to_neutral else 0,
            "Hz": self._hertz,
            "TotWhInj": self._given_wh,
            "TotWhAbs": self._taken_wh,
        }
        if link.phases == 3 or not link.delta:
            values["LNV"] = to_neutral
        if link.phases == 3 or link.delta:
            values["LLV"] = to_neutral * line_ratio
        for name, value in values.items():
            frame.set(name, value)
        if link.device.kind == "battery":
            self._frames[713].set("WHAvail", 1e3 * now.stored_kwh)
            self._frames[713].set("SoC", 100 * now.stored_kwh / link.rated_kwh)


def _place_of(control: str) -> tuple[int, str]:
    return (705, "") if control == _VOLT_VAR else (704, control)


def _control_of(model: int, name: str) -> str | None:
    """Return the control whose timer a write of this point starts again."""
    if model == 705:
        return _VOLT_VAR if name in ("Ena", "AdptCrvReq", "RvrtTms") else None
    return next((c for c in _CONTROLS if name.startswith(c)), None) if model == 704 else None
