"""Takes the steps of a recorded run again.

Until the record's log of inputs starts, the run followed from its scenario alone, so the controller
simply runs again. From there on the plant is given what that log holds. When the question is what
another controller would have done, that one runs throughout, and meets the same late and lost
setpoints, the same external devices and the same operator.
"""

import math
from collections import deque
from collections.abc import Collection

import msgspec

from gridloop_controller.base.events import Event
from gridloop_controller.operator.commands import SetMode
from gridloop_federates.loop.direct import DirectLoop
from gridloop_federates.loop.stepping import Driver
from gridloop_federates.messages import command_log
from gridloop_federates.record import input_log
from gridloop_federates.record.reader import Record
from gridloop_federates.state.orders import RESTORED
from gridloop_feeders.model.signals import Measurement, Setpoints
from gridloop_feeders.plant.interface import Outside

_FROM_CONTROLLER = ("alarm", "alarm_cleared", "override_ended", "command_refused")


class Repeat(Driver):
    def __init__(self, loop: DirectLoop, record: Record) -> None:
        self.feeder, self._loop = loop.feeder, loop
        self._frames = map(input_log.unpack, record.input_log())
        self._frame = next(self._frames, None)
        start = record.summary.get("tape_from")
        self._logged_from = math.inf if start is None else start
        self._events = deque(
            event
            for event in record.events()
            if event.kind == "command"
            or (event.kind in _FROM_CONTROLLER and event.step >= self._logged_from)
        )
        self._end_with_the_log()

    def incoming(self) -> Outside:
        if self._frame is None or self.feeder.next_step < self._logged_from:
            return self.feeder.incoming()
        self.feeder.logging_inputs = True
        (_, outside), self._frame = self._frame, next(self._frames, None)
        return outside

    def deliver(self, measurement: Measurement | None) -> None:
        if self.feeder.next_step <= self._logged_from:
            self._loop.deliver(measurement)
        elif measurement is not None and self._loop.log is not None:
            self._loop.log(measurement)
        while self._events and self._events[0].step < self.feeder.next_step:
            self.feeder.log(self._events.popleft())
        self._end_with_the_log()

    def _end_with_the_log(self) -> None:
        """A killed run's log of inputs can end a few steps before its tables."""
        if self._frame is None and self.feeder.next_step >= self._logged_from:
            self.feeder.steps = self.feeder.next_step


class WhatIf(Driver):
    """`fixed_modes` names those of `loads` and `voltage` that no recorded command may change."""

    def __init__(self, loop: DirectLoop, record: Record, fixed_modes: Collection[str]) -> None:
        self.feeder, self._loop, self._fixed_modes = loop.feeder, loop, fixed_modes
        self._step_s = record.layout.step_s
        self._frames = map(input_log.unpack, record.input_log())
        self._frame = next(self._frames, None)
        self._commands = deque(event for event in record.events() if event.kind == "command")
        self._answers: deque[Setpoints] = deque()

    def incoming(self) -> Outside:
        step, own, answers = self.feeder.next_step, self.feeder.incoming(), self._answers
        while answers and answers[0].expires_s < step * self._step_s:
            answers.popleft()
        if self._frame is None or self._frame[0] != step:
            return own
        self.feeder.logging_inputs = True
        (_, logged), self._frame = self._frame, next(self._frames, None)
        return _as_late_as(logged, own, answers)

    def deliver(self, measurement: Measurement | None) -> None:
        engine = self._loop.engine
        while self._commands and measurement is not None and RESTORED in self._commands[0].data:
            engine.latest = engine.latest or measurement  # they act from the first setpoints
            self._obey(self._commands.popleft())
        while self._commands and self._commands[0].step < self.feeder.next_step - 1:
            self._obey(self._commands.popleft())
        if measurement is not None and (answer := self._loop.answer(measurement)) is not None:
            self._answers.append(answer)

    def _obey(self, command: Event) -> None:
        for event in _without_modes(command, self._fixed_modes):
            command_log.obey_again(self._loop.engine, [event])
            self.feeder.log(event)


def _as_late_as(logged: Outside, own: Outside, answers: deque[Setpoints]) -> Outside:
    """Replace the logged setpoints by the new controller's answer to the same step."""
    newest = min(side.setpoints.step if side.setpoints else -1 for side in (logged, own))
    logged.setpoints = next((s for s in reversed(answers) if s.step <= newest), None)
    return logged


def _without_modes(event: Event, fixed_modes: Collection[str]) -> list[Event]:
    command = command_log.command_of(event)
    if not isinstance(command, SetMode):
        return [event]
    command = msgspec.structs.replace(command, **dict.fromkeys(fixed_modes))
    if command.loads is None and command.voltage is None:
        return []
    data = event.data | {"command": msgspec.to_builtins(command)}
    return [msgspec.structs.replace(event, text=command_log.describe(command), data=data)]
