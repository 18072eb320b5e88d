"""An OpenDSS engine of its own for each circuit."""

import re
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from typing import Any

from gridloop_feeders.opendss import remedies
from gridloop_feeders.opendss.choices import wrong_choice
from gridloop_feeders.opendss.contexts import borrow_context, release_circuit
from gridloop_feeders.opendss.controls import (
    CONTROLS,
    DEVICE_CONTROLS,
    DEVICES,
    PROTECTION,
    controls_held,
    disable,
    enabled,
    switch_off,
)
from gridloop_feeders.opendss.protection import protective_devices
from gridloop_feeders.opendss.script import Script
from gridloop_feeders.opendss.syntax import split

__all__ = ["build_circuit", "compiled", "operate_switch", "release_circuit", "settle"]

MAX_ITERATIONS = 200
TOLERANCE_PU = 1e-6

_BUILD_THE_MATRIX = ("calcvoltagebases", "solve", "allocateloads", "makebuslist")
_CONTROLS_HUNT = 485  # OpenDSS's error number
_CONTROLS_OFF = -1
_VARIABLE_LOAD = 0


def build_circuit(script: Script, own_devices: bool = False) -> Any:
    """Return an AltDSS context that holds the circuit, solved with its controls settled.

    Its PVSystem and Storage elements and their controls are left out. With `own_devices` they
    stay, and every control is where the model leaves it, as at the start of OpenDSS's time series.
    Give it to `release_circuit` when it is no longer needed.
    """
    dss = borrow_context()
    try:
        _compile(dss, script)
        settle(dss, script, own_devices)
    except BaseException:
        release_circuit(dss)
        raise
    return dss


@contextmanager
def compiled(script: Script) -> Iterator[Any]:
    """Lend a context that holds the circuit just as the script leaves it."""
    dss = borrow_context()
    try:
        _compile(dss, script)
        yield dss
    finally:
        release_circuit(dss)


def settle(dss: Any, script: Script, own_devices: bool = False) -> list[str]:
    """Make a compiled circuit ready to be driven, solve it, and return what was assumed."""
    from dss import DSSException

    try:
        notes = _take_over(dss, own_devices)
        left_out = [] if own_devices else disable(dss, *DEVICES)
        dss("makebuslist")
        _open_disabled_ties(dss)
        held = CONTROLS if own_devices else PROTECTION
        notes += _solve(dss, script, left_out, held)
        if disable(dss, "SwtControl"):  # its switch stays as it is until an event operates it
            _solve(dss, script, left_out, held)
    except DSSException as error:
        what = f"OpenDSS cannot solve it: {_reason(error)}"
        raise script.error(None, what, "Correct the element that it names.") from None
    return notes


def switch_capacitor(dss: Any, capacitor: Any, on: bool) -> None:
    """Put all its steps in service or out. AltDSS's own setter of `States` does nothing."""
    dss(f'edit "capacitor.{capacitor.Name}" states={[int(on)] * capacitor.NumSteps}')
    capacitor.Close(1, 0)  # which its control may have opened


def operate_switch(dss: Any, name: str, closed: bool) -> None:
    """Open or close every conductor of the element with this full name, such as `line.sw2`."""
    kind, _, short = name.partition(".")
    member = getattr(dss, {"autotrans": "AutoTrans"}.get(kind, kind.capitalize()))[short]
    for terminal in range(1, member.NumTerminals() + 1):
        (member.Close if closed else member.Open)(terminal, 0)


def load_multiplier(load: Any, loadmult: float) -> float:
    """Return what `set loadmult` does to this load."""
    return loadmult if load.Status == _VARIABLE_LOAD else 1.0


def _compile(dss: Any, script: Script) -> None:
    from dss import DSSException

    for index, command in enumerate((*script.commands, "makebuslist")):
        try:
            if command.startswith(_BUILD_THE_MATRIX):
                remedies.ground_stray_nodes(dss)
            with controls_held(dss) if command == "solve" else nullcontext():
                dss.Command(command)
        except DSSException as error:
            if command != "solve":  # the model's own iteration limits may be too low
                what = f"OpenDSS refuses this: {_reason(error)}"
                raise script.error(index, what, _remedy(command)) from None


def _remedy(command: str) -> str:
    _, *arguments = split(command)
    kind = arguments[0].value.partition(".")[0].lower() if arguments else ""
    if complaint := wrong_choice(kind, arguments):
        return f"Correct the line: {complaint}"
    return "Correct the line. Whatever it refers to must be defined above it."


def _reason(error: Any) -> str:
    text = str(error.args[-1])
    if detail := re.search(r"Error Description:(.*?)(Probable Cause|$)", text, re.DOTALL):
        text = detail[1]
    return " ".join(text.split())[:300].rstrip(".") + "."


def _take_over(dss: Any, own_devices: bool) -> list[str]:
    notes = []
    if not own_devices:
        disable(dss, *DEVICE_CONTROLS)
        remedies.drop_stray_nodes(dss)
        switch_off(dss, [each for each in protective_devices(dss) if _guards_a_device(each)])
    solution = dss.Solution
    controls = [member for kind in CONTROLS for member in enabled(getattr(dss, kind))]
    if solution.ControlMode == _CONTROLS_OFF and switch_off(dss, controls):
        notes.append(
            "The model sets controlmode=off, so none of its controls acts, "
            "and its taps and capacitors stay as they are."
        )
    if solution.LoadMult != 1:  # folded into the loads, so that their kW is what they draw
        for load in dss.Load:
            scale = load_multiplier(load, solution.LoadMult)
            load.kW, load.kvar = load.kW * scale, load.kvar * scale
        solution.LoadMult = 1
    return notes


def _guards_a_device(protection: Any) -> bool:
    ends = (protection.MonitoredObj, protection.SwitchedObj)
    return any(end is not None and end.FullName().partition(".")[0] in DEVICES for end in ends)


def _open_disabled_ties(dss: Any) -> None:
    """Turn each switch that is open by being disabled into one that can be closed."""
    ties = [line for line in dss.Line if not line.Enabled and line.Switch]
    nodes = set(dss.NodeNames()) if ties else set()
    for line in ties:
        ends = [bus.lower().split(".") for bus in (line.Bus1, line.Bus2)]
        usual = [str(phase + 1) for phase in range(line.Phases)]
        wires = [(bus, (given + usual[len(given) :])[: line.Phases]) for bus, *given in ends]
        if all(f"{bus}.{number}" in nodes for bus, numbers in wires for number in numbers):
            line.Enabled = True
            operate_switch(dss, f"line.{line.Name}", closed=False)


def _solve(dss: Any, script: Script, devices: list[Any], held: tuple[str, ...]) -> list[str]:
    """Solve the model as it is written: no fuse blows here, where no run would tell of it."""
    with controls_held(dss, held):
        remedies.give_bases(dss)
        notes = _snapshot(dss)
        if not remedies.is_solved(dss) and remedies.ground_islands(dss):
            notes = _snapshot(dss)
        if not remedies.is_solved(dss) and remedies.damp_generators(dss):
            notes = _snapshot(dss)
        if not remedies.is_solved(dss) and devices:
            notes = _snapshot_with(dss, devices)
        solved = remedies.is_solved(dss)
    if not solved:
        raise script.error(
            None,
            f"the power flow does not converge in {dss.Solution.MaxIterations} iterations.",
            "Look for loads beyond what the lines can carry, wrong length units or kV, "
            "and windings with no path to ground.",
        )
    return notes


def _snapshot_with(dss: Any, devices: list[Any]) -> list[str]:
    """Solve a feeder that cannot carry its load without its own solar and batteries."""
    for device in devices:
        device.Enabled = True
    dss.Solution.SolveDirect()
    notes = _snapshot(dss)
    for device in devices:
        device.Enabled = False
    return [*notes, "The model has a solution only while its PVSystem and Storage elements run."]


def _snapshot(dss: Any) -> list[str]:
    from dss import DSSException

    dss("set mode=snapshot controlmode=static")
    solution = dss.Solution
    solution.MaxIterations = max(solution.MaxIterations, MAX_ITERATIONS)
    solution.MaxControlIterations = max(solution.MaxControlIterations, MAX_ITERATIONS)
    solution.Tolerance = TOLERANCE_PU
    try:
        solution.Solve()
    except DSSException as error:
        if error.args[0] != _CONTROLS_HUNT:
            raise
        dss("set mode=snapshot controlmode=static")  # any command clears the engine's abort flag
        solution.SolveNoControl()
        return ["The model's regulators or capacitors hunt: check their bands."]
    return []
