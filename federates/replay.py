"""Takes the steps of a recorded run again.

Until the record's tape starts, the run followed from its scenario alone, so the controller simply
runs again. From there on the plant is given what the tape holds. When the question is what another
controller would have done, that one runs throughout, and meets the same late and lost setpoints,
the same external devices and the same operator.
"""

from collections import deque
from collections.abc import Collection

import msgspec

from gridloop.controller.commands import SetMode
from gridloop.controller.journal import Event
from gridloop.federates import orders, tape
from gridloop.federates.direct import Pair, keep_pace
from gridloop.federates.record.reader import Record
from gridloop.feeders.plant import Outside
from gridloop.feeders.signals import Setpoints

_FROM_CONTROLLER = ("alarm", "alarm_cleared", "override_ended", "command_refused")


def repeat(pair: Pair, record: Record) -> None:
    station, frames = pair.station, map(tape.unpack, record.tape())
    start = record.summary.get("tape_from")
    events = deque(
        event
        for event in record.events()
        if event.kind == "command"
        or (event.kind in _FROM_CONTROLLER and start is not None and event.step >= start)
    )
    station.start_clock()
    while not station.done:
        keep_pace(station)
        if start is None or station.next_step < start:
            if (measurement := station.step(station.incoming())) is not None:
                pair.answer(measurement)
        elif (frame := next(frames, None)) is not None:
            station.taping = True
            if (measurement := station.step(frame[1])) is not None and pair.log is not None:
                pair.log(measurement)
        else:  # a killed run's tape can end a few steps before its tables
            station.steps = station.next_step
        while events and events[0].step < station.next_step:
            station.log(events.popleft())


def ask_what_if(pair: Pair, record: Record, fixed_modes: Collection[str]) -> None:
    """`fixed_modes` names those of `loads` and `voltage` that no recorded command may change."""
    station, frames = pair.station, map(tape.unpack, record.tape())
    frame = next(frames, None)
    commands = deque(event for event in record.events() if event.kind == "command")
    answers: deque[Setpoints] = deque()
    station.start_clock()
    while not station.done:
        keep_pace(station)
        step, outside = station.next_step, station.incoming()
        while answers and answers[0].expires_s < step * record.layout.step_s:
            answers.popleft()
        if frame is not None and frame[0] == step:
            station.taping = True
            outside, frame = _as_late_as(frame[1], outside, answers), next(frames, None)
        measurement = station.step(outside)
        while commands and commands[0].step < step:
            for event in _without_modes(commands.popleft(), fixed_modes):
                orders.obey_again(pair.engine, [event])
                station.log(event)
        if measurement is not None:
            answers.append(pair.answer(measurement))


def _as_late_as(taped: Outside, own: Outside, answers: deque[Setpoints]) -> Outside:
    """Replace the taped setpoints by the new controller's answer to the same step."""
    newest = min(side.setpoints.step if side.setpoints else -1 for side in (taped, own))
    taped.setpoints = next((s for s in reversed(answers) if s.step <= newest), None)
    return taped


def _without_modes(event: Event, fixed_modes: Collection[str]) -> list[Event]:
    command = orders.command_of(event)
    if not isinstance(command, SetMode):
        return [event]
    command = msgspec.structs.replace(command, **dict.fromkeys(fixed_modes))
    if command.loads is None and command.voltage is None:
        return []
    data = event.data | {"command": msgspec.to_builtins(command)}
    return [msgspec.structs.replace(event, text=orders.describe(command), data=data)]
