"""OpenDSS's clock, by which its timed controls act and its own elements follow their shapes."""

from typing import Any

from gridloop_feeders.model.timeline import Timeline
from gridloop_feeders.opendss.controls import controls_held, disable, enabled
from gridloop_feeders.opendss.script import Script
from gridloop_feeders.opendss.unhonoured import ModelUse

_STATIC = 0  # OpenDSS's number for the control mode


class ModelClock:
    """It counts from the midnight before the run, or from New Year under yearly shapes."""

    def __init__(self, dss: Any, script: Script, timeline: Timeline, use: ModelUse) -> None:
        self._dss, self._solution, self._use = dss, dss.Solution, use
        self._step_s, self._control_mode = timeline.step_s, script.option("controlmode")
        days = timeline.start.timetuple().tm_yday - 1 if use.mode == "yearly" else 0
        self._start_s = timeline.start_clock_s + 86400.0 * days
        self._stepped_s: float | None = None
        source = dss.Vsource[0]
        self._source_shapes = (source.Daily, source.Yearly, source.Duty)
        for fault in enabled(dss.Fault):
            if fault.OnTime > 0:  # it counts from the start of the run
                fault.OnTime += self._start_s
        if use.mode:
            disable(dss, "EnergyMeter")  # sampling them would take longer than the solve
            with controls_held(dss):
                dss(f"set mode={use.mode} number=1 controlmode=static")
            self._solution.StepSize = self._step_s
            self.hold_source(held=False)

    def start_series(self) -> bool:
        """Take the model's control mode, or else OpenDSS's usual one. Say whether it is static."""
        stated = None if (self._control_mode or "").startswith("o") else self._control_mode
        self._dss(f"set controlmode={stated or ('time' if self._use.mode == 'duty' else 'static')}")
        return bool(self._solution.ControlMode == _STATIC)

    def hold_source(self, held: bool) -> None:
        """A source's shape takes the place of its `pu`, so one that is held must lose it."""
        if self._use.mode:
            source, held = self._dss.Vsource[0], held or self._use.source_held
            source.Daily, source.Yearly, source.Duty = [None] * 3 if held else self._source_shapes

    def set(self, time_s: float, less_s: float = 0.0) -> None:
        hour, seconds = divmod(self._start_s + time_s, 3600.0)
        self._solution.Hour, self._solution.Seconds = int(hour), seconds - less_s

    def solve(self, time_s: float) -> None:
        """Solve at this time. Only the first solve of a step moves stored energy and fuel on."""
        if self._use.mode and time_s != self._stepped_s:
            self._stepped_s = time_s
            self.set(time_s, less_s=self._step_s)  # OpenDSS adds a step before it solves
            self._solution.Solve()
        else:
            self.set(time_s)
            self._solution.SolveSnap()
