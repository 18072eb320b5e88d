"""The JSON that external devices read and write. Power drawn from the grid is positive."""

from datetime import datetime
from typing import Annotated, Any, Literal

import msgspec

from gridloop_feeders.base.sections import doc

_LIMIT = {"ge": -1e9, "le": 1e9}
Run = Annotated[str, doc("Names the run. A device copies it into its reports.")]
Step = Annotated[int, doc("Step that the message belongs to.", ge=0)]
Time = Annotated[datetime, doc("Simulated time of the step.", tz=True)]


class DeviceSetpoint(msgspec.Struct, frozen=True, kw_only=True):
    """From the controller. Ignore one that is retained, or older than the last of its run."""

    version: Literal[1] = 1
    run: Run
    step: Step
    time: Time
    expires: Annotated[datetime, doc("Simulated time after which the device falls back.", tz=True)]
    valid_for_s: Annotated[float, doc("The same, in seconds of the device's own clock.")]
    fallback: Annotated[bool, doc("If true, follow your own rule now; no power is given.")]
    kw: Annotated[float | msgspec.UnsetType, doc("For a charger or a battery.")] = msgspec.UNSET
    max_kw: Annotated[float | msgspec.UnsetType, doc("The most that an inverter may produce.")] = (
        msgspec.UNSET
    )
    kvar: Annotated[float | msgspec.UnsetType, doc("For an inverter; absorbing is positive.")] = (
        msgspec.UNSET
    )


class DeviceTerminal(msgspec.Struct, frozen=True, kw_only=True):
    """From the feeder: what the device would measure."""

    version: Literal[1] = 1
    run: Run
    step: Step
    time: Time
    step_s: Annotated[float, doc("Simulated time until the next step.")]
    voltage_pu: Annotated[float, doc("Mean over the device's phases.")]
    available_kw: Annotated[float | msgspec.UnsetType, doc("What the sun offers an inverter.")] = (
        msgspec.UNSET
    )


class DeviceReport(msgspec.Struct, frozen=True, kw_only=True):
    """From a device: what it really does. It answers each setpoint, or each terminal message."""

    version: Literal[1] = 1
    run: Run
    step: Step
    kw: Annotated[float, doc("Negative for a producing inverter.", **_LIMIT)]
    kvar: Annotated[float, doc("Used for inverters.", **_LIMIT)] = 0.0
    available_kw: Annotated[float, doc("What an inverter could produce.", ge=0, le=1e9)] | None = (
        None
    )
    stored_kwh: Annotated[float, doc("Energy in a battery.", ge=0, le=1e9)] | None = None


class SessionAnnouncement(msgspec.Struct, frozen=True, kw_only=True):
    """From a charger: a car has plugged in or, with no energy, has left."""

    version: Literal[1] = 1
    session: Annotated[
        str, doc("Names it. A repeat is ignored, and other figures revise it.", max_length=200)
    ]
    energy_kwh: Annotated[
        float, doc("What the car asks for in its whole stay; 0 when it has left.", ge=0, le=1e6)
    ]
    departure: (
        Annotated[datetime, doc("When it will leave, in simulated time.", tz=True)] | None
    ) = None
    stay_s: Annotated[float, doc("Instead of `departure`: from now.", gt=0, le=1e8)] | None = None
    max_kw: Annotated[float, doc("If the car takes less than the charger gives.", gt=0)] | None = (
        None
    )


def schemas() -> dict[str, dict[str, Any]]:
    """Return the JSON Schema of each device topic."""
    messages = {
        "setpoint": DeviceSetpoint,
        "terminal": DeviceTerminal,
        "report": DeviceReport,
        "session": SessionAnnouncement,
    }
    dialect = {"$schema": "https://json-schema.org/draft/2020-12/schema"}
    return {topic: dialect | msgspec.json.schema(kind) for topic, kind in messages.items()}
