"""Lets a frame of setpoints through to the plant only if it is whole, current and new."""

import math

import numpy as np

from gridloop_federates.messages.frames import Journal, Rejected, read_setpoint_frame, setpoints_of
from gridloop_federates.messages.layout import Layout
from gridloop_feeders.model.signals import Setpoints

_JOURNAL_BYTES = 1 << 20
_DEVICE_BYTES = 1024  # room for its curve, or for the longest schedule


class SetpointFilter:
    def __init__(self, run: str, layout: Layout, lifetime_s: float, sites: int = 0) -> None:
        self._optional_sizes = (sites, len(layout.regulators), len(layout.capacitors))
        self._run, self._step_s, self._lifetime_s = run, layout.step_s, lifetime_s
        inverters, batteries = len(layout.inverters.ids), len(layout.batteries.ids)
        self._sizes = (inverters, inverters, batteries)
        devices = inverters + batteries + len(layout.chargers.ids)
        self._most_bytes = _DEVICE_BYTES * devices + _JOURNAL_BYTES
        self._checked_chargers = b""
        self.newest = -1

    def admit(self, payload: bytes, next_step: int) -> tuple[Setpoints, Journal | None]:
        """Raise `Rejected` unless these setpoints could act at `next_step`."""
        if len(payload) > self._most_bytes:
            raise Rejected("oversized")
        frame = read_setpoint_frame(payload)
        if frame.run != self._run:
            raise Rejected("other_run")
        s = setpoints_of(frame)
        sizes = (len(s.inverter_kvar), len(s.inverter_max_kw), len(s.battery_kw))
        if sizes != self._sizes or len(s.charger) != len(s.charger_kw):
            raise Rejected("malformed")
        if not 0 <= s.step < next_step:
            raise Rejected("malformed")
        if frame.charger != self._checked_chargers:
            if (np.diff(s.charger) <= 0).any():
                raise Rejected("malformed")
            self._checked_chargers = frame.charger
        values = frame.inverter_kvar + frame.inverter_max_kw + frame.battery_kw + frame.charger_kw
        if not (math.isfinite(s.expires_s) and np.isfinite(np.frombuffer(values, "<f8")).all()):
            raise Rejected("non_finite")
        self._check_settings(s)
        if s.step <= self.newest:
            raise Rejected("repeated" if s.step == self.newest else "out_of_order")
        s.expires_s = min(s.expires_s, s.step * self._step_s + self._lifetime_s)
        if s.expires_s < next_step * self._step_s:
            raise Rejected("stale")
        self.newest = s.step
        return s, frame.journal

    def _check_settings(self, s: Setpoints) -> None:
        numbers = [part for part in (s.newcomer_kw, s.taps) if part is not None]
        given = zip((s.newcomer_kw, s.taps, s.capacitors), self._optional_sizes, strict=True)
        fits = all(part is None or len(part) == size for part, size in given)
        if s.curves is not None:
            numbers.append(s.curves.values)
            fits &= s.curves.values.shape[1] == len(s.inverter_kvar) and s.curves.well_formed
        if (schedule := s.schedule) is not None:
            numbers += [schedule.from_s, schedule.charger_kw, schedule.battery_kw]
            widths = (schedule.charger_kw.shape[1], schedule.battery_kw.shape[1])
            fits &= widths == (len(s.charger), len(s.battery_kw))
        if not all(np.isfinite(part).all() for part in numbers):
            raise Rejected("non_finite")
        if not fits or (s.capacitors is not None and (np.abs(s.capacitors - 0.5) > 0.5).any()):
            raise Rejected("malformed")
