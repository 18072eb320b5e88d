"""Scenario keys of load control."""

import math
from typing import Annotated, Literal

from gridloop_feeders.base.sections import Duration, Section, doc

LoadMode = Literal["uncontrolled", "static", "flatten", "distributed", "network"]

_MOST_SLOTS = 2016  # a week of five-minute slots


class PlanSettings(Section, frozen=True):
    """[control.plan]"""

    slot: Annotated[
        Duration,
        doc("Length of a plan's slots, and the time between plans. Rounded to whole steps."),
    ] = Duration(600)
    horizon: Annotated[Duration, doc("How far ahead a plan looks.")] = Duration(86400)
    shrinking: Annotated[
        bool,
        doc("Keep the horizon's end fixed until it is reached, instead of letting it recede."),
    ] = False
    finish_early: Annotated[
        Duration, doc("Aim to fill each car this long before its stated departure.")
    ] = Duration(60)
    feedback: Annotated[
        bool, doc("`flatten` and `network`: let cars answer clouds and load changes between plans.")
    ] = True
    latitude_deg: (
        Annotated[float, doc("Latitude, north positive, for the clear-sky shape.", ge=-90, le=90)]
        | None
    ) = None
    longitude_deg: (
        Annotated[float, doc("Longitude, east positive, for the clear-sky shape.", ge=-180, le=180)]
        | None
    ) = None
    rounds: Annotated[int, doc("`distributed`: the most broadcasts for one plan.", ge=1)] = 30
    tolerance_kw: Annotated[
        float, doc("`distributed`: stop once the broadcast signal moves less than this.", ge=0)
    ] = 1e-3
    delay_rounds: Annotated[
        int, doc("`distributed`: the most rounds by which a broadcast reaches a car late.", ge=0)
    ] = 0
    ramp: Annotated[
        Duration, doc("Time over which cars and batteries move from one plan to the next.")
    ] = Duration(30)

    def __post_init__(self) -> None:
        if not 0 < self.slot <= self.horizon < math.inf:
            raise ValueError("`slot` must be above zero, and `horizon` finite and no shorter")
        if self.horizon > _MOST_SLOTS * self.slot:
            raise ValueError(
                f"`horizon` holds more than {_MOST_SLOTS} slots; shorten it or lengthen `slot`"
            )


class Price(Section, frozen=True):
    """[[control.network.tariff]]"""

    from_hour: Annotated[
        float, doc("Hour of the local day from which this price holds.", ge=0, lt=24)
    ]
    per_kwh: Annotated[float, doc("Price of energy at the head.", gt=-1e9, lt=1e9)]


class NetworkSettings(Section, frozen=True):
    """[control.network]"""

    head_limit_kw: (
        Annotated[float, doc("The most power that the feeder may draw.", gt=0, lt=1e9)] | None
    ) = None
    loading_limit_pu: Annotated[
        float, doc("Share of its normal rating that a line or transformer may carry.", gt=0, le=100)
    ] = 1.0
    voltage_margin_pu: Annotated[
        float, doc("How far inside the voltage limits a plan stays.", ge=0, le=0.05)
    ] = 0.002
    tariff: Annotated[
        tuple[Price, ...], doc("Time-of-use prices. With them a plan seeks the least cost.")
    ] = ()
    demand_charge_per_kw: Annotated[
        float, doc("Price of the month's highest head power, as a slot's mean.", ge=0, lt=1e9)
    ] = 0.0

    def __post_init__(self) -> None:
        if len({price.from_hour for price in self.tariff}) < len(self.tariff):
            raise ValueError("two prices in `tariff` have the same `from_hour`")


class SubstationSettings(Section, frozen=True):
    """[substation]"""

    objective: Annotated[
        Literal["flatten", "limit"],
        doc("`flatten` the feeders' total, or let each plan alone until the total nears `limit`."),
    ] = "flatten"
    limit_kw: (
        Annotated[float, doc("The most power that the feeders may draw together.", gt=0, lt=1e9)]
        | None
    ) = None
    interval: Annotated[Duration, doc("Time between exchanges with the feeders.")] = Duration(300)

    def __post_init__(self) -> None:
        if self.objective == "limit" and self.limit_kw is None:
            raise ValueError('objective = "limit" needs `limit_kw`')
        if not 0 < self.interval < math.inf:
            raise ValueError("`interval` must be above zero and finite")
