"""How a scenario drives its model: by which of its shapes, and what it then leaves unused."""

from functools import cached_property
from pathlib import Path

import numpy as np

from gridloop.scenario.schema import Scenario
from gridloop_feeders.base.arrays import Indices, Vector
from gridloop_feeders.base.errors import InputError, problem
from gridloop_feeders.base.names import listing
from gridloop_feeders.inputs.shapes import shape_trace
from gridloop_feeders.model.trace import Trace
from gridloop_feeders.opendss.equipment import ModelDevices, model_devices
from gridloop_feeders.opendss.script import Script
from gridloop_feeders.opendss.shapes import SHAPE_KINDS, ModelShapes, Shape, model_shapes
from gridloop_feeders.opendss.unhonoured import ModelUse, unhonoured_notes
from gridloop_feeders.plant.truth import ReactiveLoad


class ModelDrive:
    def __init__(self, scenario: Scenario, path: Path, script: Script) -> None:
        self._scenario, self._path, self._script = scenario, path, script
        self._own = scenario.control.voltage == "model"
        load, solar = scenario.load, scenario.solar
        kind: str | None = load.shapes or solar.shapes
        if self._own:
            stated = [k for k in SHAPE_KINDS if any(k in s for s in self._found.stated.values())]
            kind = kind or script.mode or next(iter(stated), "daily")
        elif kind and not self._names("other", kind):
            kind = None
        unless_traced = kind if self._own else None
        self.use = ModelUse(
            load_shapes=None if load.trace else load.shapes or unless_traced,
            solar_shapes=None if solar.trace else solar.shapes or unless_traced,
            mode=kind,
            load_traced=load.trace is not None,
            solar_traced=solar.trace is not None,
            source_held=scenario.feeder.source_pu is not None,
            own_devices=self._own,
        )

    def notes(self) -> list[str]:
        notes, mode = unhonoured_notes(self._script, self.use), self.use.mode
        asked = {"load": self._scenario.load.shapes, "solar": self._scenario.solar.shapes}
        for section, kind in (("load", self.use.load_shapes), ("solar", self.use.solar_shapes)):
            if kind and not asked[section] and self._names(section, kind):
                notes.append(
                    f"The run follows the model's {kind} {section} shapes. To compare it with "
                    f'another control.voltage, set {section}.shapes = "{kind}".'
                )
        at_once = self._own and mode != "duty" and not self._script.option("controlmode")
        if at_once and self._script.mentions("control.", "fuse.", "recloser.", "relay."):
            notes.append(
                f"As in OpenDSS's {mode} mode, controls come to rest within each step, whatever "
                "their delays. `set controlmode=time` in the model makes them wait."
            )
        return notes

    def run_by_model(self) -> frozenset[str]:
        ids = (*self.devices.inverters.ids, *self.devices.batteries.ids)
        return frozenset(ids if self._own else ())

    def load(self) -> tuple[Trace, list[str]]:
        """Return what drives the loads when the scenario has no trace for them."""
        kind = self.use.load_shapes
        if kind is None:
            return Trace.constant(1.0), []
        shape_of, notes = self._found.loads[kind], []
        if self._scenario.load.shapes:
            self._require("load", kind, "other", *["solar", "battery"] * self._own)
        if 0 < (bare := int((shape_of < 0).sum())) < len(shape_of):
            notes.append(f"{bare:,} loads have no {kind} shape and stay constant.")
        if unrated := self._found.unrated:
            notes.append(
                f"With kw=0, these loads draw none of their shape's kW: {listing(unrated)}. "
                "Give them any other kw."
            )
        return self._trace(self._found.shapes, shape_of, kind), notes

    def load_kvar(self) -> ReactiveLoad | None:
        """Return what drives the loads' kvar, unless that follows their kW."""
        kind = self.use.load_shapes
        if kind is None or np.array_equal(self._found.load_kvar[kind], self._found.loads[kind]):
            return None
        trace = self._trace(self._found.shapes, self._found.load_kvar[kind], kind)
        return ReactiveLoad(trace, self._found.rated_kvar[kind] * self._scenario.load.scale)

    def solar(self, count: int) -> tuple[Trace, list[str]]:
        """The same for `count` inverters, of which the model's own come first."""
        steady_sun = self.devices.steady_sun
        kind, added = self.use.solar_shapes, count - len(steady_sun)
        if kind and self._scenario.solar.shapes:
            self._require("solar", kind, *["load", "battery", "other"] * self._own)
        if kind is None or not self._names("solar", kind):
            trace, notes = _steady(np.append(steady_sun, np.ones(added)))
            return trace, [] if self._scenario.feeder.plant == "field" else notes
        shapes = list(self._found.shapes)
        shape_of = np.append(self._found.inverters[kind], np.full(added, -1))
        commonest = np.bincount(shape_of[shape_of >= 0]).argmax()
        if self._own:  # OpenDSS leaves a PVSystem with no shape at its irradiance
            bare, period_s = (
                np.flatnonzero(shape_of[: len(steady_sun)] < 0),
                shapes[commonest].period_s,
            )
            levels, level_of = np.unique(steady_sun[bare], return_inverse=True)
            shape_of[bare] = len(shapes) + level_of
            shapes += [Shape("irradiance", np.zeros(1), np.full(1, v), period_s) for v in levels]
        notes = []
        if lacking := int((shape_of < 0).sum()):
            shape_of[shape_of < 0] = commonest
            notes.append(
                f"{lacking:,} inverters have no shape and follow {shapes[commonest].name}."
            )
        return self._trace(tuple(shapes), shape_of, kind), notes

    @cached_property
    def devices(self) -> ModelDevices:
        return model_devices(self._script)

    @cached_property
    def _found(self) -> ModelShapes:
        return model_shapes(self._script, stepped=self._own)

    def _names(self, group: str, kind: str) -> bool:
        """Say whether any of these elements has a shape to follow in a run of this kind."""
        return bool({kind, "daily"}.intersection(self._found.stated[group]))

    def _require(self, section: str, kind: str, *others: str) -> None:
        if not any(self._names(group, kind) for group in (section, *others)):
            stated = self._found.stated[section]
            remedy = f"Use {listing(stated)}." if stated else f"Give a [{section}.trace] instead."
            what = f"the model gives no {kind} shape to any of them."
            raise InputError(problem(self._path, f"`{section}.shapes`", what, remedy))

    def _trace(self, shapes: tuple[Shape, ...], shape_of: Indices, kind: str) -> Trace:
        if not (shape_of >= 0).any():
            return Trace.constant(1.0)
        scenario = self._scenario
        return shape_trace(shapes, shape_of, kind, scenario.time.start, scenario.feeder.model)


def _steady(sun: Vector) -> tuple[Trace, list[str]]:
    levels, column_of = np.unique(sun, return_inverse=True)
    if (sun == 1).all():
        note = "There is no [solar.trace], so the sun is at its full all the time."
        return Trace.constant(1.0), [note] if len(sun) else []
    note = "There is no [solar.trace], so each PVSystem stays at its `irradiance` all the time."
    return Trace(np.zeros(1), levels[None, :], column_of if len(levels) > 1 else None), [note]
