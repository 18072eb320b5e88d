"""Operator commands as events: how they are worded, read back, and which still stand."""

from collections.abc import Iterable
from contextlib import suppress

import msgspec

from gridloop_controller.base.events import Event
from gridloop_controller.engine.engine import Engine
from gridloop_controller.operator import commands as cmd
from gridloop_feeders.base.errors import InputError, RunError


def describe(command: cmd.Command) -> str:
    match command:
        case cmd.SetSpeed(speed=speed):
            return f"Speed set to {speed if isinstance(speed, str) else format(speed, 'g')}"
        case cmd.SetMode(loads=loads, voltage=voltage):
            modes = (("load control", loads), ("voltage control", voltage))
            return ", ".join(f"{what} set to {mode}" for what, mode in modes if mode).capitalize()
        case cmd.SetLimits(low_pu=low, high_pu=high):
            return f"Voltage limits set to {low:g}-{high:g} pu"
        case cmd.Override():
            held = ((command.kw, "kW"), (command.kvar, "kvar"))
            power = " and ".join(f"{value:g} {unit}" for value, unit in held if value is not None)
            return f"{command.device} held at {power} for {command.duration_s:g} s"
        case cmd.Release(device=device):
            return f"Override of {device} released"
        case cmd.SafeState(on=on):
            return "Safe state: every device falls back" if on else "Safe state ended"
        case cmd.Acknowledge(alarm=alarm):
            return f"Alarm {alarm} acknowledged"
    return "Paused" if isinstance(command, cmd.Pause) else "Resumed"


def command_of(event: Event) -> cmd.Command | None:
    if event.kind == "command":
        with suppress(msgspec.ValidationError):
            command: cmd.Command = msgspec.convert(event.data.get("command"), cmd.Command)
            return command
    return None


def standing(orders: Iterable[Event], time_s: float) -> list[Event]:
    """Keep the commands that a restarted controller must still obey at `time_s`, in order."""
    kept: dict[tuple[object, ...], Event] = {}
    for event in orders:
        key: tuple[object, ...]
        match command := command_of(event):
            case cmd.SetMode(loads=loads, voltage=voltage):
                key = ("mode", loads is None, voltage is None)
            case cmd.SetLimits() | cmd.SafeState():
                key = (type(command),)
            case cmd.Release(device=device):
                kept.pop(("override", device), None)
                continue
            case cmd.Override() if event.time_s + command.duration_s > time_s:
                key = ("override", command.device)
            case _:
                continue
        kept.pop(key, None)
        kept[key] = event
    return list(kept.values())


def obey_again(engine: Engine, orders: Iterable[Event]) -> None:
    """Carry out commands that were given earlier, and note any that no longer can be."""
    for event in orders:
        if (command := command_of(event)) is not None:
            try:
                engine.prepare(command, event.time_s, again=True)()
            except (cmd.Refused, InputError, RunError) as error:
                text = f"An earlier order cannot be carried out ({describe(command)}): {error}"
                engine.note("command_refused", text)
