"""The shapes that the model gives its loads and PVSystems, as multipliers against time."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from gridloop_feeders.base.arrays import Indices, Vector
from gridloop_feeders.opendss.controls import enabled
from gridloop_feeders.opendss.engine import compiled, load_multiplier
from gridloop_feeders.opendss.script import Script

SHAPE_KINDS = ("daily", "yearly", "duty")

# These stay in the circuit, where OpenDSS itself moves them along their shapes.
_OTHER_SHAPED = ("Generator", "Vsource", "Isource", "IndMach012")
_BATTERY_SHAPED = ("Storage", "StorageController")
_FIXED = 1  # the status of a load or generator that ignores its shapes
_HOLDS_LAST_POINT = 1  # `interpolation=edge`, which only a shape with its own hours heeds
_JUMP_S = 1e-3
_EDGE_SHARE = 1e-5  # of an interval: the time that a stepped shape takes from point to point


@dataclass(frozen=True, eq=False)
class Shape:
    """Multipliers against time since midnight (of 1 January, for a yearly shape). It repeats."""

    name: str
    time_s: Vector
    values: Vector
    period_s: float


@dataclass(frozen=True, eq=False)
class ModelShapes:
    """For each of `SHAPE_KINDS`, every load's and inverter's index into `shapes`, or -1.

    As in OpenDSS, an element with no yearly or duty shape follows its daily one.
    """

    shapes: tuple[Shape, ...]
    loads: dict[str, Indices]  # in the order of `Network.loads`
    load_kvar: dict[str, Indices]  # the same as `loads`, but for shapes that have a `qmult`
    rated_kvar: dict[str, Vector]  # what that shape multiplies
    inverters: dict[str, Indices]  # in the order of `ModelDevices.inverters`
    stated: dict[str, list[str]]  # the kinds named by each of "load", "solar", "battery", "other"
    unrated: list[str]  # loads of no kW, which no multiplier can take to their shape's own kW


def model_shapes(script: Script, stepped: bool = False) -> ModelShapes:
    """Return the shapes as straight lines between their points.

    If `stepped`, one of a fixed interval holds its nearest point instead, as it does in OpenDSS.
    """
    with compiled(script) as dss:
        return _Collector(stepped).collect(dss)


def shape_of(member: Any, kind: str) -> Any:
    """Return the LoadShape of this kind that an element names, or None."""
    fixed = int(getattr(member, "Status", 0)) == _FIXED
    shape = None if fixed else getattr(member, kind.capitalize())
    return shape if shape is not None and shape.NPts else None


class _Collector:
    def __init__(self, stepped: bool) -> None:
        self._stepped = stepped
        self._shapes: list[Shape] = []
        self._known: dict[tuple[str, str, float, float], int] = {}
        self._has_qmult: dict[str, bool] = {}
        self._unrated: list[str] = []

    def collect(self, dss: Any) -> ModelShapes:
        loads, solar = enabled(dss.Load), enabled(dss.PVSystem)
        groups = {
            "load": loads,
            "solar": solar,
            "battery": [m for kind in _BATTERY_SHAPED for m in enabled(getattr(dss, kind))],
            "other": [m for kind in _OTHER_SHAPED for m in enabled(getattr(dss, kind))],
        }
        named = {
            group: {kind: [shape_of(m, kind) for m in members] for kind in SHAPE_KINDS}
            for group, members in groups.items()
        }

        def followed(group: str, kind: str) -> list[tuple[Any, Any]]:
            rows = zip(groups[group], named[group][kind], named[group]["daily"], strict=True)
            return [(member, daily if own is None else own) for member, own, daily in rows]

        kw: dict[str, Indices] = {}
        kvar: dict[str, Indices] = {}
        inverters: dict[str, Indices] = {}
        scale, rated_kvar = dss.Solution.LoadMult, {}
        for kind in SHAPE_KINDS:
            rows = [self._load(load, shape, scale) for load, shape in followed("load", kind)]
            kw[kind], kvar[kind] = (np.array([row[i] for row in rows], np.intp) for i in (0, 1))
            rated_kvar[kind] = np.array([row[2] for row in rows], float)
            each = [self._solar(pv, shape, kind) for pv, shape in followed("solar", kind)]
            inverters[kind] = np.array(each, np.intp)
        return ModelShapes(
            shapes=tuple(self._shapes),
            loads=kw,
            load_kvar=kvar,
            rated_kvar=rated_kvar,
            inverters=inverters,
            stated={
                group: [kind for kind in SHAPE_KINDS if any(s is not None for s in by_kind[kind])]
                for group, by_kind in named.items()
            },
            unrated=list(dict.fromkeys(self._unrated)),
        )

    def _load(self, load: Any, shape: Any, scale: float) -> tuple[int, int, float]:
        """Return the load's shapes of kW and of kvar, and the kvar that the latter multiplies."""
        scale = load_multiplier(load, scale)
        if shape is None:
            return -1, -1, load.kvar * scale
        actual = bool(shape.UseActual)  # it is in kW and kvar, which `loadmult` does not scale
        if actual and not load.kW * scale:
            self._unrated.append(load.Name)
        kw = self._index(shape, "PMult", divisor=(load.kW * scale or 1.0) if actual else 1.0)
        if shape.Name not in self._has_qmult:
            self._has_qmult[shape.Name] = shape.QMult is not None and len(shape.QMult) > 0
        if not self._has_qmult[shape.Name]:
            return kw, kw, load.kvar * scale
        return kw, self._index(shape, "QMult"), 1.0 if actual else load.kvar * scale

    def _solar(self, pv: Any, shape: Any, kind: str) -> int:
        if shape is None:
            return -1
        delayed = kind != "daily" and shape_of(pv, kind) is not None  # a yearly shape is, too
        ahead_h = pv.DutyStart if delayed else 0.0
        return self._index(shape, "PMult", ahead_s=3600 * ahead_h)

    def _index(self, shape: Any, column: str, divisor: float = 1.0, ahead_s: float = 0.0) -> int:
        key = shape.Name, column, divisor, ahead_s
        if key not in self._known:
            values = np.array(getattr(shape, column), float) / divisor
            time_s, values, period_s = _points(shape, values, self._stepped)
            if ahead_s:
                time_s = (time_s - ahead_s) % period_s
                time_s, values = np.sort(time_s), values[np.argsort(time_s)]
            self._known[key] = len(self._shapes)
            self._shapes.append(Shape(shape.Name, time_s, values, period_s))
        return self._known[key]


def _points(shape: Any, values: Vector, stepped: bool) -> tuple[Vector, Vector, float]:
    """Return times from 0, their values and the period. OpenDSS's first point ends an interval."""
    interval_s, count = shape.SInterval, len(values)
    if interval_s > 0 and stepped:
        # Halfway between two points, OpenDSS rounds to the one with the even number.
        edges = np.arange(count) + 0.5 + np.where(np.arange(count) % 2, -2, 2) * _EDGE_SHARE
        time_s = interval_s * np.add.outer(edges, [-_EDGE_SHARE, _EDGE_SHARE]).ravel()
        return time_s, np.column_stack([np.roll(values, 1), values]).ravel(), interval_s * count
    if interval_s > 0:
        time_s = interval_s * np.arange(1, count + 1)
    else:
        time_s = np.array(shape.Hour, float) * 3600
        if int(shape.Interpolation) == _HOLDS_LAST_POINT:
            time_s = np.add.outer(time_s, [-_JUMP_S, 0]).ravel()[1:]
            values = np.repeat(values, 2)[:-1]
        time_s[1:] += _JUMP_S * (np.diff(time_s) == 0)  # an hour given twice is a jump
    period_s = float(time_s[-1]) or 86400.0
    if time_s[0] > 0:
        time_s, values = np.append(0.0, time_s[:-1]), np.roll(values, 1)
    elif len(time_s) > 1:  # it goes to its last point, and jumps from there to its first
        time_s[-1] -= _JUMP_S / 2
    return time_s, values, period_s
