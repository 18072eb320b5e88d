"""Scenario keys of voltage control."""

import math
from typing import Annotated, Literal

from gridloop_feeders.base.sections import Duration, Section, doc

VoltageMode = Literal["off", "ieee1547", "local", "coordinated", "distributed"]
LocalLawName = Literal["auto", "droop", "incremental"]


class LocalSettings(Section, frozen=True):
    """[control.local]"""

    law: Annotated[
        LocalLawName,
        doc(
            "`droop` flattens the curve until it is safe; `incremental` keeps the curve and "
            "takes smaller steps; `auto` takes the droop where it needs no flattening."
        ),
    ] = "auto"
    loop_gain: Annotated[float, doc("The most loop gain that the design allows.", gt=0, lt=1)] = 0.5
    response_time: Annotated[
        Duration, doc("Shortest open-loop time to 90% of a change in vars.")
    ] = Duration(5)
    max_var_share: Annotated[
        float, doc("Vars at the ends of the curve, as a share of kVA.", gt=0, le=1)
    ] = 0.44
    ramp_pu: Annotated[
        float, doc("Change in voltage from no vars to full vars.", ge=0.001, le=0.5)
    ] = 0.02
    deadband_pu: (
        Annotated[
            float, doc("Half-width of the deadband. By default it is designed.", ge=0, le=0.5)
        ]
        | None
    ) = None

    def __post_init__(self) -> None:
        if math.isinf(self.response_time):
            raise ValueError('response_time must be finite, such as "5s"')


class CoordinatedSettings(Section, frozen=True):
    """[control.coordinated]"""

    margin_pu: Annotated[
        float,
        doc("How far inside the limits to aim. It widens while voltages jump.", ge=0.002, le=0.1),
    ] = 0.007
    hold_taps: Annotated[
        Duration,
        doc("How long vars may stand in for a tap step that is not needed. `0s` turns this off."),
    ] = Duration(600)
    max_var_share: Annotated[
        float, doc("The most vars asked of an inverter, as a share of its kVA.", gt=0, le=1)
    ] = 0.75
    curtail: Annotated[bool, doc("Whether solar is curtailed once vars are not enough.")] = True
    stale_after: Annotated[
        Duration, doc("How long the feeder's voltages may be missing before `local` takes over.")
    ] = Duration(5)
    zones: Annotated[
        int, doc("The most groups of electrically close nodes that are watched.", ge=1, le=10_000)
    ] = 128
