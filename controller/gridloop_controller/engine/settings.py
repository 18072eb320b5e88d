"""The `[control]` section of a scenario."""

import math
from typing import Annotated, Any, Literal

import msgspec

from gridloop_controller.loads.settings import LoadMode, NetworkSettings, PlanSettings
from gridloop_controller.opf.settings import OpfSettings
from gridloop_controller.voltage.settings import (
    CommandedSettings,
    CoordinatedSettings,
    LocalSettings,
)
from gridloop_feeders.base.sections import Duration, Section, doc
from gridloop_feeders.model.ieee1547 import Ieee1547Settings


class ControlSettings(Section, frozen=True):
    loads: Annotated[LoadMode, doc("How chargers and batteries are scheduled.")] = "flatten"
    voltage: Annotated[
        str,
        doc(
            "`off`, `ieee1547`, `local`, `coordinated`, `distributed`, `model` for the model's "
            "own controls, or a class of your own as `file.py:Class`."
        ),
    ] = "ieee1547"
    options: Annotated[dict[str, Any], doc("Keyword arguments for a class of your own.")] = (
        msgspec.field(default_factory=dict)
    )
    setpoint_lifetime: Annotated[
        Duration | None,
        doc(
            "How long a setpoint stays valid. By default five steps or three intervals, "
            "and at least 1 s."
        ),
    ] = None
    plan_lead: Annotated[
        Duration | None,
        doc("Time from asking for a plan until it acts. By default 10 s, and at least one step."),
    ] = None
    plan: PlanSettings = PlanSettings()
    network: NetworkSettings = NetworkSettings()
    ieee1547: Ieee1547Settings = Ieee1547Settings()
    local: LocalSettings = LocalSettings()
    coordinated: CoordinatedSettings = CoordinatedSettings()
    opf: OpfSettings = OpfSettings()
    interval: Annotated[
        Duration | None,
        doc("Time between the controller's messages, rounded to whole steps. By default one step."),
    ] = None
    model: Annotated[
        str | None,
        doc(
            "The controller's own OpenDSS master file, which may be wrong. By default the plant's."
        ),
    ] = None
    regulators: Annotated[
        Literal["own", "commanded"],
        doc("Whether regulators and capacitors act on their `own` relays, or follow a schedule."),
    ] = "own"
    commanded: CommandedSettings = CommandedSettings()
    shadow: Annotated[
        bool | None,
        doc("Compute and record, but send nothing to equipment. On by default in a field plant."),
    ] = None

    def interval_steps(self, step_s: float) -> int:
        return max(round((self.interval or 0) / step_s), 1)

    def lifetime_s(self, step_s: float) -> float:
        """Return how long after its step a setpoint acts, with half a step against rounding."""
        given_s = self.setpoint_lifetime
        usual_s = max(5 * step_s, 3 * self.interval_steps(step_s) * step_s, 1.0)
        lifetime_s = usual_s if given_s is None else given_s
        return (max(math.floor(lifetime_s / step_s + 1e-9), 1) + 0.5) * step_s

    def lead_steps(self, step_s: float) -> int:
        lead_s = 10.0 if self.plan_lead is None else self.plan_lead
        every = self.interval_steps(step_s)  # a plan can act only with a message
        return math.ceil(max(round(lead_s / step_s), 1) / every) * every
