"""What a running loop tells its watchers on MQTT, and how they command it."""

from typing import Annotated, Any, Literal

import msgspec

from gridloop_controller.engine.engine import Engine
from gridloop_controller.operator.alarms import Raised
from gridloop_controller.operator.commands import Command
from gridloop_controller.operator.overrides import Hold
from gridloop_federates.messages.frames import Context, MeasurementCodec, encode
from gridloop_federates.messages.layout import Layout

PERIOD_S = 0.25


class Description(msgspec.Struct, frozen=True, kw_only=True):
    """JSON on `layout`, retained, from the controller."""

    version: Literal[1] = 1
    run: str
    layout: Layout


class Health(msgspec.Struct, frozen=True, kw_only=True):
    """JSON on `health`, from the feeder: four times a second, also while paused, and at the end."""

    version: Literal[1] = 1
    run: str
    status: str  # "running", then the summary's
    step: int
    paused: bool
    speed: float | str
    converged: bool
    fallback: bool  # the devices have no valid setpoints
    latency_ms: float | None  # of the last answer
    summary: dict[str, Any]  # so far


class State(msgspec.Struct, frozen=True, kw_only=True):
    """MessagePack on `state`, from the controller, four times a second."""

    version: Literal[1] = 1
    run: str
    measurement: bytes  # a MeasurementFrame, with unmetered voltages estimated
    loads: str
    voltage: str
    limits_pu: tuple[float, float]
    safe_state: bool
    overrides: list[Hold]
    alarms: list[Raised]
    figures: dict[str, float]  # the methods' own, such as "loop_gain"
    outlook: tuple[list[float], list[float], list[float]] | None  # time_s, forecast_kw, plan_kw
    influxdb: str | None  # the state of that link, if there is one


class Order(msgspec.Struct, frozen=True, kw_only=True):
    """JSON on `command`, to the controller."""

    version: Literal[1] = 1
    run: str
    id: Annotated[str, msgspec.Meta(min_length=1, max_length=100)]  # a repeat is ignored
    command: Command


class Reply(msgspec.Struct, frozen=True, kw_only=True):
    """JSON on `reply`, from the controller, to each order."""

    version: Literal[1] = 1
    run: str
    id: str
    accepted: bool
    text: str
    step: int


class Rejoin(msgspec.Struct, frozen=True, kw_only=True):
    """JSON on `rejoin`, from a restarted controller: its feeder is to move to a new broker."""

    version: Literal[1] = 1
    run: str
    port: Annotated[int, msgspec.Meta(gt=0, lt=65536)]


def state_message(engine: Engine, run: str, influxdb: str | None) -> bytes:
    assert engine.latest is not None
    outlook = None
    if (plan := engine.outlook()) is not None:
        outlook = (plan.time_s.tolist(), plan.forecast_kw.tolist(), plan.plan_kw.tolist())
    return encode(
        State(
            run=run,
            measurement=MeasurementCodec().pack(engine.latest, Context(run)),
            loads=engine.loads.name,
            voltage=engine.voltage.name,
            limits_pu=engine.limits_pu,
            safe_state=engine.safe_state,
            overrides=list(engine.overrides.holds.values()),
            alarms=list(engine.alarms.raised.values()),
            figures={name: float(value) for name, value in engine.figures.items()},
            outlook=outlook,
            influxdb=influxdb,
        )
    )
