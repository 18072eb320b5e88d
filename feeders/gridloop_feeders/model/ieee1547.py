"""The autonomous functions of IEEE 1547-2018: volt-var, volt-watt and fixed power factor."""

import math
from collections.abc import Sequence
from itertools import pairwise
from typing import Annotated, Literal, TypeAlias

import msgspec
import numpy as np

from gridloop_feeders.base.arrays import Mask, Vector
from gridloop_feeders.base.errors import Problems
from gridloop_feeders.base.names import did_you_mean
from gridloop_feeders.base.sections import Duration, Section, doc
from gridloop_feeders.model.devices import Inverters

Points: TypeAlias = tuple[tuple[float, float], ...]

# The standard's defaults: Table 8 for volt-var and Table 10 for volt-watt.
VOLT_VAR: dict[str, Points] = {
    "A": ((0.90, 0.25), (1.00, 0.0), (1.10, -0.25)),
    "B": ((0.92, 0.44), (0.98, 0.0), (1.02, 0.0), (1.08, -0.44)),
}
RESPONSE_S = {"A": 10.0, "B": 5.0}
VOLT_WATT: Points = ((1.06, 1.0), (1.10, 0.0))

_Mode: TypeAlias = Literal["volt-var", "power-factor"]
_Category: TypeAlias = Literal["A", "B"]
_Priority: TypeAlias = Literal["var", "watt"]
_Excitation: TypeAlias = Literal["absorbing", "injecting"]
AbnormalCategory: TypeAlias = Literal["I", "II", "III", "none"]
_SAME = "As in [control.ieee1547], for this inverter alone."


class InverterSettings(Section, frozen=True):
    """[control.ieee1547.inverters.ID]"""

    mode: Annotated[_Mode | None, doc(_SAME)] = None
    category: Annotated[_Category | None, doc(_SAME)] = None
    volt_var_points: Annotated[Points | None, doc(_SAME)] = None
    response_time: Annotated[Duration | None, doc(_SAME)] = None
    power_factor: Annotated[float, doc(_SAME, gt=0, le=1)] | None = None
    excitation: Annotated[_Excitation | None, doc(_SAME)] = None
    priority: Annotated[_Priority | None, doc(_SAME)] = None
    volt_watt: Annotated[bool | None, doc(_SAME)] = None
    volt_watt_points: Annotated[Points | None, doc(_SAME)] = None
    volt_watt_response_time: Annotated[Duration | None, doc(_SAME)] = None
    abnormal_category: Annotated[AbnormalCategory | None, doc(_SAME)] = None
    current_limit_pu: Annotated[float, doc(_SAME, ge=1, le=10)] | None = None
    enter_service_delay: Annotated[Duration | None, doc(_SAME)] = None
    enter_service_ramp: Annotated[Duration | None, doc(_SAME)] = None

    def __post_init__(self) -> None:
        _check(self)


class Ieee1547Settings(Section, frozen=True):
    """[control.ieee1547]"""

    mode: Annotated[_Mode, doc("What sets an inverter's vars.")] = "volt-var"
    category: Annotated[_Category, doc("Whose default curve and response time apply.")] = "B"
    volt_var_points: Annotated[
        Points | None,
        doc(
            "Your own curve, as [pu, share of kVA] pairs. As in the standard, injecting is "
            "positive: category B is [[0.92, 0.44], [0.98, 0], [1.02, 0], [1.08, -0.44]]."
        ),
    ] = None
    response_time: Annotated[
        Duration | None,
        doc("Open-loop time to 90% of a change in vars. By default 10 s in category A, 5 s in B."),
    ] = None
    power_factor: Annotated[float, doc("For the mode `power-factor`.", gt=0, le=1)] = 1.0
    excitation: Annotated[_Excitation, doc("Direction of the vars at that factor.")] = "absorbing"
    priority: Annotated[_Priority, doc("Which is kept when the kVA rating binds.")] = "var"
    volt_watt: Annotated[bool, doc("Whether high voltage limits production.")] = False
    volt_watt_points: Annotated[Points, doc("The limit, as [pu, share of rated kW] pairs.")] = (
        VOLT_WATT
    )
    volt_watt_response_time: Annotated[
        Duration, doc("Open-loop time to 90% of a change in that limit.")
    ] = Duration(10)
    back_off: Annotated[
        bool, doc("Whether the controller slows the response of inverters that oscillate.")
    ] = True
    inverters: Annotated[
        dict[str, InverterSettings], doc("Settings of single inverters, by id.")
    ] = msgspec.field(default_factory=dict)
    abnormal_category: Annotated[
        AbnormalCategory, doc("Whose trip and ride-through settings apply, in every mode.")
    ] = "III"
    current_limit_pu: Annotated[
        float, doc("The most current, as a share of that at rated kVA and voltage.", ge=1, le=10)
    ] = 1.2
    enter_service_delay: Annotated[
        Duration, doc("How long the voltage must be normal before a tripped inverter returns.")
    ] = Duration(300)
    enter_service_ramp: Annotated[
        Duration, doc("The time in which it may then rise to its rated kW.")
    ] = Duration(300)

    def __post_init__(self) -> None:
        _check(self)

    def of(self, inverter: str) -> "Ieee1547Settings":
        """Return the settings that apply to one inverter."""
        if inverter not in self.inverters:
            return self
        own = msgspec.structs.asdict(self.inverters[inverter])
        given = {key: value for key, value in own.items() if value is not None}
        inherited = {"volt_var_points": None} if "category" in given else {}
        return msgspec.structs.replace(self, **(inherited | given))


def _check(settings: InverterSettings | Ieee1547Settings) -> None:
    _check_points("volt_var_points", settings.volt_var_points, -1.0, VOLT_VAR["B"])
    _check_points("volt_watt_points", settings.volt_watt_points, 0.0, VOLT_WATT)
    for key in ("response_time", "volt_watt_response_time"):
        if math.isinf(getattr(settings, key) or 0):
            raise ValueError(f'{key} must be finite, such as "5s"')


def _check_points(key: str, points: Points | None, least: float, example: Points) -> None:
    if points is None:
        return
    if len(points) < 2:
        fault = "needs at least two points"
    elif not all(0.5 <= pu <= 1.5 for pu, _ in points):
        fault = "needs its voltages in per unit, from 0.5 to 1.5"
    elif not all(least <= share <= 1 for _, share in points):
        fault = f"needs its powers as shares of the rating, from {least:g} to 1"
    elif any(right[0] <= left[0] and right != left for left, right in pairwise(points)):
        fault = "needs its voltages in rising order"
    elif any(right[1] > left[1] for left, right in pairwise(points)):
        fault = "must not rise with voltage: injecting is positive here, as in the standard"
    else:
        return
    raise ValueError(f"{key} {fault}. The standard's is {[list(point) for point in example]}")


class Curves:
    """A piecewise-linear curve for each inverter, flat beyond its ends.

    The distinct curves are laid end to end, so that one interpolation reads them all.
    """

    _SPAN = 4.0  # pu set aside for each curve

    def __init__(self, curves: Sequence[Points], scale: Vector) -> None:
        place = {curve: index for index, curve in enumerate(dict.fromkeys(curves))}
        laid = [
            (pu + index * self._SPAN, value)
            for curve, index in place.items()
            for pu, value in ((0.0, curve[0][1]), *curve, (self._SPAN - 1, curve[-1][1]))
        ]
        self._pu, self._value = np.array(laid or [(0.0, 0.0)]).T.copy()
        which = np.array([place[curve] for curve in curves], dtype=np.intp)
        self._offset = which * self._SPAN if len(place) > 1 else None
        self._scale = scale
        steepest = [
            max((abs(b[1] - a[1]) / (b[0] - a[0]) for a, b in pairwise(curve) if a != b), default=0)
            for curve in place
        ]
        self.steepest: Vector = np.array(steepest, dtype=float)[which] * np.abs(scale)

    def __call__(self, voltage_pu: Vector) -> Vector:
        if self._offset is not None:
            voltage_pu = np.clip(voltage_pu, 0, self._SPAN - 1) + self._offset
        return np.interp(voltage_pu, self._pu, self._value) * self._scale


def smoothing(response_s: Vector | float, step_s: float) -> Vector:
    """Return the share of the way to its target that a first-order lag goes in one step.

    The response time is the time to 90%, so the share is 1 - 10^(-step / response).
    """
    return 1 - 10.0 ** (-step_s / np.maximum(response_s, 1e-12))


class Ieee1547:
    """A fleet of inverters, each following its own settings from its own terminal voltage."""

    def __init__(self, settings: Ieee1547Settings, inverters: Inverters, step_s: float) -> None:
        _check_ids(settings, inverters.ids)
        each = [settings.of(name) for name in inverters.ids]
        self._kva = inverters.kva
        self._var_priority: Mask = np.array([s.priority == "var" for s in each], dtype=bool)
        self._any_watt_priority = not self._var_priority.all()

        fixed = np.array([s.mode == "power-factor" for s in each], dtype=bool)
        curves = [s.volt_var_points or VOLT_VAR[s.category] for s in each]
        self.volt_var = Curves(curves, np.where(fixed, 0.0, -inverters.kva))
        response_s = [
            RESPONSE_S[s.category] if s.response_time is None else s.response_time for s in each
        ]
        self.var_smoothing = smoothing(np.array(response_s, dtype=float), step_s)

        factor = np.where(fixed, [s.power_factor for s in each], 1.0)
        sign = np.array([1.0 if s.excitation == "absorbing" else -1.0 for s in each])
        self._kvar_per_kw = sign * np.tan(np.arccos(factor))
        self._any_factor = bool(self._kvar_per_kw.any())
        # With var priority, kW gives way so that the power factor holds at the rating.
        self._ceiling_kw = inverters.kva * np.where(self._var_priority, factor, 1.0)

        self._limited = np.array([s.volt_watt for s in each], dtype=bool)
        self._any_limited = bool(self._limited.any())
        rated_kw = np.minimum(inverters.kw, inverters.kva)
        self.volt_watt = Curves([s.volt_watt_points for s in each], rated_kw * self._limited)
        response_s = [s.volt_watt_response_time for s in each]
        self.watt_smoothing = smoothing(np.array(response_s, dtype=float), step_s)
        self.limit_kw = rated_kw  # of volt-watt, as far as its lag has come

        self._own_smoothing = self.var_smoothing, self.watt_smoothing

    def set_speed(self, speed: Vector | float) -> None:
        """Respond at this share of the inverters' own pace."""
        self.var_smoothing, self.watt_smoothing = (own * speed for own in self._own_smoothing)

    def step(
        self, terminal_pu: Vector, available_kw: Vector, kvar_now: Vector
    ) -> tuple[Vector, Vector]:
        """Return the kvar (absorbing is positive) and the most kW, one step after `kvar_now`.

        An inverter whose voltage is NaN holds what it has.
        """
        max_kw = self._ceiling_kw
        if self._any_limited:
            move = np.nan_to_num(self.volt_watt(terminal_pu) - self.limit_kw)
            self.limit_kw = self.limit_kw + self.watt_smoothing * move
            max_kw = np.where(self._limited, np.minimum(max_kw, self.limit_kw), max_kw)
        target = self.volt_var(terminal_pu)
        if self._any_factor:
            target += self._kvar_per_kw * np.fmin(available_kw, max_kw)
        move = target - kvar_now
        move[np.isnan(move)] = 0
        # Adding and taking away a trifle ends a decay at zero, not in slow subnormal numbers.
        kvar = (kvar_now + self.var_smoothing * move + 1e-9) - 1e-9
        if self._any_watt_priority:
            kw = np.where(self._var_priority, 0, np.fmin(available_kw, max_kw))
            room = np.sqrt(self._kva**2 - kw**2)
            kvar = np.minimum(np.maximum(kvar, -room), room)
        return kvar, max_kw


def _check_ids(settings: Ieee1547Settings, ids: Sequence[str]) -> None:
    problems = Problems()
    for name in sorted(set(settings.inverters).difference(ids)):
        remedy = did_you_mean(name, ids, "Use the id of an inverter.")
        problems.add("[control.ieee1547.inverters]", None, f"no inverter is {name!r}.", remedy)
    problems.raise_any()
