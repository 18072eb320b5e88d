"""What a SunSpec device measures, and what it is rated for."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from statistics import fmean
from typing import Any

from gridloop_federates.devices.adapter import Link
from gridloop_federates.devices.sunspec.connection import Asleep, Nonsense
from gridloop_federates.devices.sunspec.discovery import Model
from gridloop_federates.devices.sunspec.interface import Readings
from gridloop_federates.devices.sunspec.points import Frame, span_of

Models = Mapping[int, Model]

_IDLE_SHARE = 0.01  # of its rating: an inverter that gives more is awake, whatever its state says
_SAME_NOMINAL = 0.1  # 220, 230 and 240 V are one grid, whose nominal the model gives
_LINE_RATIOS = (1.0, math.sqrt(3), 2.0)  # of line-to-line volts to those of a phase


@dataclass(frozen=True)
class AcPoints:
    """The names of the same readings in one family of models."""

    models: tuple[int, ...]
    var: str
    to_neutral: tuple[tuple[str, ...], ...]  # the mean of the first group that the device has
    line_to_line: tuple[tuple[str, ...], ...]
    state: str = ""
    resting: Mapping[int, str] | None = None


_PHASES, _LINES = ("PhVphA", "PhVphB", "PhVphC"), ("PPVphAB", "PPVphBC", "PPVphCA")
INVERTERS = (
    AcPoints(
        models=(701,),
        var="Var",
        to_neutral=(("LNV",), ("VL1", "VL2", "VL3")),
        line_to_line=(("LLV",), ("VL1L2", "VL2L3", "VL3L1")),
        state="InvSt",
        resting={0: "off", 1: "asleep", 6: "stopped by a fault"},
    ),
    AcPoints(
        models=(103, 102, 101, 113, 112, 111),
        var="VAr",
        to_neutral=(_PHASES,),
        line_to_line=(_LINES,),
        state="St",
        resting={1: "off", 2: "asleep", 7: "stopped by a fault"},
    ),
)
METERS = (
    AcPoints(
        models=(203, 204, 202, 201, 213, 214, 212, 211),
        var="VAR",
        to_neutral=(("PhV",), _PHASES),
        line_to_line=(("PPV",), ("PhVphAB", "PhVphBC", "PhVphCA"), _LINES),
    ),
)

# Each is taken from the first of these points that the device has. Settings come before ratings.
_RATINGS: dict[str, list[tuple[int, str]]] = {
    "kw": [(702, "WMax"), (702, "WMaxRtg"), (121, "WMax"), (120, "WRtg")],
    "kva": [(702, "VAMax"), (702, "VAMaxRtg"), (121, "VAMax"), (120, "VARtg")],
    "supplied_kvar": [
        (702, "VarMaxInj"),
        (702, "VarMaxInjRtg"),
        (121, "VArMaxQ1"),
        (120, "VArRtgQ1"),
    ],
    "absorbed_kvar": [
        (702, "VarMaxAbs"),
        (702, "VarMaxAbsRtg"),
        (121, "VArMaxQ4"),
        (120, "VArRtgQ4"),
    ],
    "charge_kw": [
        (124, "WChaMax"),
        (702, "WChaRteMax"),
        (702, "WChaRteMaxRtg"),
        (802, "WChaRteMax"),
    ],
    "kwh": [(713, "WHRtg"), (802, "WHRtg"), (120, "WHRtg")],
    "nominal_v": [(702, "VNom"), (702, "VNomRtg"), (121, "VRef")],
}
_CHARGE = ((713, "SoC"), (124, "ChaState"), (802, "SoC"))


async def read_ratings(models: Models) -> dict[str, float]:
    """Return those that the device states. Absorption is signed in one model and not in another."""
    frames: dict[int, Frame] = {}
    found = {}
    for name, places in _RATINGS.items():
        for model, point in places:
            if model in models and model not in frames:
                frames[model] = await models[model].read()
            if model in frames and (value := frames[model].get(point)):
                found[name] = abs(value) / (1 if name == "nominal_v" else 1e3)
                break
    return found


def ac_model(models: Models, families: Sequence[AcPoints]) -> tuple[Model, AcPoints] | None:
    return next(((models[m], f) for f in families for m in f.models if m in models), None)


def mean_volts(frame: Frame, groups: Sequence[Sequence[str]]) -> float | None:
    """A phase that the device does not have may read 0."""
    for group in groups:
        if volts := [value for name in group if (value := frame.get(name))]:
            return fmean(volts)
    return None


async def read_charge(models: Models) -> float | None:
    """Return the state of charge, from 0 to 1."""
    for model, point in _CHARGE:
        if (
            model in models
            and (percent := (await models[model].read([point])).get(point)) is not None
        ):
            return percent / 100 if percent <= 100 else None
    return None


def one_pu_v(link: Link[Any], stated_v: float | None) -> float:
    """Return the voltage that counts as 1 pu, to neutral or between lines.

    A 240 V inverter may stand at a 2.4 kV node of a model that leaves its transformer out.
    """
    if link.entry.nominal_v or stated_v is None:
        return float(link.entry.nominal_v or link.nominal_v)
    for ratio in (*_LINE_RATIOS, *(1 / ratio for ratio in _LINE_RATIOS)):
        if abs(link.nominal_v * ratio / stated_v - 1) < _SAME_NOMINAL:
            return link.nominal_v * ratio
    return stated_v


class SunSpecReader:
    def __init__(self, models: Models, link: Link[Any], stated: Mapping[str, float]) -> None:
        self._models, self._link, self._kind = models, link, link.device.kind
        self._kwh = stated.get("kwh", link.rated_kwh)
        self._one_pu_v = one_pu_v(link, stated.get("nominal_v"))
        self._ac = ac_model(models, METERS + INVERTERS if self._kind == "meter" else INVERTERS)
        # Behind a hybrid inverter, the AC power is that of the panels too.
        self._dc = models.get(802) if self._kind == "battery" else None
        self._dc = self._dc if self._ac is None or 124 in models else None
        self._says_sun = self._kind == "inverter" and 122 in models
        if self._ac is not None:
            model, names = self._ac
            groups = (*names.to_neutral, *names.line_to_line, ("W", names.var, names.state))
            self._span = span_of(model.points, (name for group in groups for name in group))
        elif self._dc is None:
            listed = ", ".join(map(str, models)) or "none"
            raise Nonsense(f"has no model that measures a {self._kind}; its models are {listed}")

    async def read(self) -> Readings:
        watts = (await self._dc.read(["W"])).get("W") if self._dc else None
        kvar = pu = available_kw = stored_kwh = math.nan
        if self._ac is not None:
            ac_watts, kvar, pu = self._of_ac(await self._ac[0].read_span(*self._span), self._ac[1])
            watts = ac_watts if watts is None else watts
        if watts is None:
            raise Asleep("gives a placeholder for its power, as some devices do at night")
        if self._says_sun:
            available_w = (await self._models[122].read(["WAval"])).get("WAval")
            self._says_sun = available_w is not None
            available_kw = math.nan if available_w is None else available_w / 1e3
        if self._kind == "battery" and (charge := await read_charge(self._models)) is not None:
            stored_kwh = min(charge * self._kwh, self._link.rated_kwh)
        return Readings(watts / 1e3, kvar, pu, available_kw, stored_kwh)

    def _of_ac(self, frame: Frame, names: AcPoints) -> tuple[float | None, float, float]:
        if not any(frame.words):
            raise Nonsense("sends frames of zeros")
        watts, var = frame.get("W"), frame.get(names.var)
        if self._kind == "inverter" and abs(watts or 0) < _IDLE_SHARE * 1e3 * self._link.rated_kw:
            state = frame.raw(names.state)
            if state is not None and (how := (names.resting or {}).get(int(state))):
                raise Asleep(f"is {how}")
        return watts, math.nan if var is None else var / 1e3, self._pu(frame, names)

    def _pu(self, frame: Frame, names: AcPoints) -> float:
        """Devices differ in which voltage they give, and which they call nominal."""
        to_neutral, lines = (mean_volts(frame, g) for g in (names.to_neutral, names.line_to_line))
        volts = [to_neutral, lines]
        if to_neutral and not lines and self._link.phases == 3:
            volts.append(to_neutral * math.sqrt(3))
        if lines and not to_neutral and self._link.phases == 3:
            volts.append(lines / math.sqrt(3))
        pu = [each / self._one_pu_v for each in volts if each]
        return min(pu, key=lambda each: round(abs(each - 1), 1), default=math.nan)
