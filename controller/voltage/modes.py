"""Builds, and certifies, the voltage control that a scenario names."""

from gridloop.controller.interfaces import VoltageControl
from gridloop.controller.settings import ControlSettings
from gridloop.controller.voltage.autonomous import Ieee1547Control, LocalControl, Off
from gridloop.controller.voltage.certificate import Certificate, certify_ieee1547
from gridloop.controller.voltage.design import design_local
from gridloop.controller.voltage.response import FeederResponse
from gridloop.feeders.grid import Grid
from gridloop.feeders.ieee1547 import Ieee1547


def build_voltage_control(
    mode: str, grid: Grid, control: ControlSettings, delay_steps: int = 0
) -> VoltageControl:
    """`delay_steps` is the link's delay, beyond the loop's own one step."""
    if mode not in ("off", "ieee1547", "local", "coordinated"):
        raise ValueError(f"{mode!r} is not a mode of volt/var control")
    if mode == "off" or not len(grid.inverters):
        return Off(grid)
    if mode == "ieee1547":
        return Ieee1547Control(grid, control.ieee1547, delay_steps)
    feeder = FeederResponse(grid)
    design = design_local(feeder, control.local, delay_steps)
    if mode == "local":
        return LocalControl(grid, design)
    # Imported here because it loads numba, which no other mode needs.
    from gridloop.controller.voltage.coordinated import CoordinatedControl

    return CoordinatedControl(feeder, design, control.coordinated)


def certify(
    mode: str, grid: Grid, control: ControlSettings, delay_steps: int = 0
) -> Certificate | None:
    """Return the certificate of the mode's local laws, or None if it has none."""
    if not len(grid.inverters):
        return None
    if mode == "ieee1547":
        law = Ieee1547(control.ieee1547, grid.inverters, grid.timeline.step_s)
        return certify_ieee1547(FeederResponse(grid), law, delay_steps)
    if mode in ("local", "coordinated"):
        return design_local(FeederResponse(grid), control.local, delay_steps).certificate
    return None
