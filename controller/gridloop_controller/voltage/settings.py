"""Scenario keys of voltage control."""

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
    warm_up: Annotated[
        Duration,
        doc(
            "Thermal time constant of a transformer whose model states no `normhkva`. Until it is "
            "warm, solar may load it to its emergency rating. `0s` holds the normal rating always."
        ),
    ] = Duration(3 * 3600)


class CommandedSettings(Section, frozen=True):
    """[control.commanded]"""

    interval: Annotated[
        Duration, doc("Time between schedules of taps and capacitors, and their first period.")
    ] = Duration(900)
    horizon: Annotated[Duration, doc("How far ahead a schedule looks.")] = Duration(4 * 3600)
    margin_pu: Annotated[
        float, doc("How far inside the limits a schedule aims.", ge=0, le=0.05)
    ] = 0.015
    operation_kwh: Annotated[
        float, doc("The wear of one tap step or capacitor switching, as energy lost.", gt=0, le=1e6)
    ] = 10.0

    def __post_init__(self) -> None:
        if not 0 < self.interval <= self.horizon:
            raise ValueError("`interval` must be above zero, and `horizon` no shorter")
