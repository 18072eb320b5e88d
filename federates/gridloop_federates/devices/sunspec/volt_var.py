"""Writes a volt-var curve to model 705 or 126, with the device's own curve to go back to."""

import asyncio
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, replace

from gridloop_federates.devices.sunspec.connection import Refusal
from gridloop_federates.devices.sunspec.controls import percent_of_vars, set_timer, timer_runs
from gridloop_federates.devices.sunspec.discovery import Model, holds
from gridloop_federates.devices.sunspec.interface import Control, Curve, Ratings, Value
from gridloop_federates.devices.sunspec.points import Frame, points_of

_PERCENT_OF_VARS = {705: 1, 126: 2}  # the same meaning of DeptRef
_OURS, _SPARE = 2, 3  # curves of 705; the first only shows the one in force
_COMPLETED, _FAILED = 1, 2
_ADOPTION_WAITS_S = (0.0, 0.05, 0.15, 0.3, 0.5, 1.0, 1.0)
_LEAST_POINTS = 4
_MOST_CURVES, _MOST_POINTS = 32, 20


@dataclass(frozen=True)
class _Scales:
    ratings: Ratings
    percent_per_pu: float  # of the device's own nominal voltage
    most_points: int

    def percent(self, curve: Value) -> list[tuple[float, float]]:
        assert isinstance(curve, Curve)
        if len(curve.points) > self.most_points:
            raise Refusal(f"its curves have only {self.most_points} points")
        return [
            (pu * self.percent_per_pu, percent_of_vars(kvar, self.ratings))
            for pu, kvar in curve.points
        ]


async def _fill(model: Model, values: Mapping[str, float]) -> None:
    """Write only what differs, since curves are often kept in flash."""
    frame = await model.read(values)
    changed = {
        name: value
        for name, value in values.items()
        if frame.step(name) is None or frame.encode(name, value) != frame.words_of(name)
    }
    if changed:
        await model.write(frame, changed)
        await model.read_back(values)


async def _set_response(model: Model, name: str, curve: Value) -> None:
    assert isinstance(curve, Curve)
    with suppress(Refusal):  # many devices have a fixed one
        await _fill(model, {name: round(curve.response_s) if model.id == 126 else curve.response_s})


class AdoptedCurve:
    """Model 705: a stored curve is copied into force on request."""

    name = "705 volt-var curve"

    def __init__(self, model: Model, scales: _Scales, found: Frame) -> None:
        self._model, self._scales, self._found = model, scales, found
        self._was_on = found.get("Ena") == 1
        self._way_back = int(found.get("RvrtCrv") or 0)
        self._has_spare = f"Crv[{_SPARE}].ActPt" in model.points

    async def write(self, value: Value, timer_s: int, toggle: bool) -> bool:
        model, frame = self._model, self._found
        points = self._scales.percent(value)
        if self._way_back < _SPARE and self._has_spare:
            with suppress(Refusal):
                await _fill(model, self._own_curve(_SPARE))
                await _fill(model, {"RvrtCrv": _SPARE})
                self._way_back = _SPARE
        await set_timer(model, frame, "RvrtTms", timer_s)
        await _fill(model, _stored(_OURS, _PERCENT_OF_VARS[705], points))
        await _set_response(model, f"Crv[{_OURS}].RspTms", value)
        await self._adopt(_OURS)
        if toggle:
            await model.write(frame, {"Ena": 0})
        await model.write(frame, {"Ena": 1})
        after = await model.read_back({"Ena": 1}, ["RvrtTms"])
        return timer_runs(after, "RvrtTms", timer_s) and self._way_back != _OURS

    async def release(self) -> None:
        if not self._was_on:
            await _fill(self._model, {"Ena": 0})
            return
        if self._way_back < _SPARE:
            await _fill(self._model, self._own_curve(_OURS))
        await set_timer(self._model, self._found, "RvrtTms", 0)
        await self._adopt(max(self._way_back, _OURS))

    async def _adopt(self, curve: int) -> None:
        await self._model.write(self._found, {"AdptCrvReq": curve})
        for wait_s in _ADOPTION_WAITS_S:
            await asyncio.sleep(wait_s)
            result = (await self._model.read(["AdptCrvRslt"])).get("AdptCrvRslt")
            if result == _COMPLETED:
                return
            if result == _FAILED:
                break
        raise Refusal("it does not adopt the curve")

    def _own_curve(self, into: int) -> dict[str, float]:
        """The curve that was in force when the device was found; a flat one if none was."""
        found, count = self._found, int(self._found.get("Crv[1].ActPt") or 0)
        points = [
            (found.get(f"Crv[1].Pt[{n}].V") or 0, found.get(f"Crv[1].Pt[{n}].Var") or 0)
            for n in range(1, min(count, self._scales.most_points) + 1)
        ]
        if not (self._was_on and points):
            return _stored(into, _PERCENT_OF_VARS[705], [(90, 0), (98, 0), (102, 0), (110, 0)])
        values = _stored(into, found.get("Crv[1].DeptRef") or 0, points)
        if (response_s := found.get("Crv[1].RspTms")) is not None:
            values[f"Crv[{into}].RspTms"] = response_s
        return values


def _stored(curve: int, reference: float, points: list[tuple[float, float]]) -> dict[str, float]:
    values = {f"Crv[{curve}].ActPt": len(points), f"Crv[{curve}].DeptRef": reference}
    for number, (volts, vars_) in enumerate(points, 1):
        values[f"Crv[{curve}].Pt[{number}].V"] = volts
        values[f"Crv[{curve}].Pt[{number}].Var"] = vars_
    return values


class SelectedCurve:
    """Model 126: one of several stored curves is selected."""

    name = "126 volt-var curve"

    def __init__(self, model: Model, scales: _Scales, found: Frame, curve: int) -> None:
        self._model, self._scales, self._found, self._curve = model, scales, found, curve

    async def write(self, value: Value, timer_s: int, toggle: bool) -> bool:
        model, frame, prefix = self._model, self._found, f"curve[{self._curve}]."
        points = self._scales.percent(value)
        values: dict[str, float] = {"ActPt": len(points), "DeptRef": _PERCENT_OF_VARS[126]}
        for number, (volts, vars_) in enumerate(points, 1):
            values |= {f"V{number}": volts, f"VAr{number}": vars_}
        await set_timer(model, frame, "RvrtTms", timer_s)
        await _fill(model, {prefix + name: each for name, each in values.items()})
        await _set_response(model, f"{prefix}RmpTms", value)
        if toggle:
            await model.write(frame, {"ModEna": 0})
        order = {"ActCrv": self._curve, "ModEna": 1}
        await model.write(frame, order)
        return timer_runs(await model.read_back(order, ["RvrtTms"]), "RvrtTms", timer_s)

    async def release(self) -> None:
        found = self._found
        own = {name: found.get(name) or 0 for name in ("ModEna", "ActCrv", "RvrtTms")}
        if own["ActCrv"] == self._curve or not own["ModEna"]:  # ours has replaced any that it had
            own = {"ModEna": 0}
        await _fill(self._model, own)


async def curve_controls(
    models: Mapping[int, Model], ratings: Ratings, percent_per_pu: float
) -> list[Control]:
    controls: list[Control] = []
    for model in (models[id_] for id_ in (705, 126) if id_ in models):
        head = await model.read()
        curves, points = (int(head.get(name) or 0) for name in ("NCrv", "NPt"))
        scaled = head.raw("V_SF") is not None and head.raw("DeptRef_SF") is not None
        if not (scaled and 0 < curves <= _MOST_CURVES and _LEAST_POINTS <= points <= _MOST_POINTS):
            continue
        model = replace(model, points=points_of(model.id, curves, points))
        scales, found = _Scales(ratings, percent_per_pu, points), await model.read()
        if model.id == 705 and curves >= _OURS:
            controls.append(AdoptedCurve(model, scales, found))
        free = [n for n in range(1, curves + 1) if not holds(found, f"curve[{n}].ReadOnly", 1)]
        if model.id == 126 and free:
            in_use = found.get("ActCrv") if found.get("ModEna") else None
            controls.append(
                SelectedCurve(model, scales, found, min(free, key=lambda n: n == in_use))
            )
    return controls
