"""Scenario keys of optimal power flow inside the loop."""

from typing import Annotated, Literal

from gridloop_feeders.base.sections import Duration, Section, doc


class OpfSettings(Section, frozen=True):
    """[control.opf]"""

    objective: Annotated[
        Literal["none", "loss", "conservation"],
        doc("What a periodic OPF sets the references of `coordinated` for."),
    ] = "none"
    interval: Annotated[Duration, doc("Time from one such OPF to the next.")] = Duration(60)
    cvr_factor: Annotated[
        float,
        doc(
            "For `conservation`, the least percentage of kW that a load is taken to save for each "
            "percent of voltage.",
            gt=0,
            le=2,
        ),
    ] = 0.7
    margin_pu: Annotated[
        float, doc("How far inside the limits that OPF and `distributed` aim.", ge=0, le=0.05)
    ] = 0.01
    rounds: (
        Annotated[
            int,
            doc(
                "Exchanges of messages in each step of `distributed`. By default 30 a second, "
                "and from 5 to 200.",
                ge=1,
                le=100_000,
            ),
        ]
        | None
    ) = None
    packet_loss: Annotated[
        float, doc("Share of the messages between buses that `distributed` loses.", ge=0, lt=1)
    ] = 0.0
