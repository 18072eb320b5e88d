"""Scenario keys of the running loop: its clock, its links and its record."""

from datetime import datetime
from pathlib import Path
from typing import Annotated, Literal

from gridloop.feeders.settings import Duration, Section, doc

Speed = Literal["max"] | Annotated[float, doc("Simulated seconds per second.", gt=0, le=1e9)]


class TimeSettings(Section, frozen=True):
    start: Annotated[datetime, doc("Start of the run, with its UTC offset.", tz=True)]
    duration: Annotated[Duration, doc('Length of the run; `"forever"` runs until stopped.')]
    step: Annotated[Duration, doc("Time between power flows.")] = Duration(1)
    speed: Annotated[
        Speed, doc('`"max"` is lockstep. A number paces the run: 1 is real time, 60 is faster.')
    ] = "max"
    overrun: Annotated[
        Literal["count", "stop"], doc("What a paced run does when it misses a deadline.")
    ] = "count"
    stall_timeout: Annotated[
        Duration, doc("Wall time without progress after which a federate counts as stalled.")
    ] = Duration(10)


class MqttSettings(Section, frozen=True):
    url: Annotated[
        str | None, doc("`mqtt://host:port` or `mqtts://host:port`; by default an embedded broker.")
    ] = None
    prefix: Annotated[str, doc("First levels of every topic.")] = "gridloop"
    ca_file: Annotated[Path | None, doc("Authority to trust instead of the system's.")] = None
    cert_file: Annotated[Path | None, doc("Client certificate, for mutual TLS.")] = None
    key_file: Annotated[Path | None, doc("Its private key.")] = None


class RecordSettings(Section, frozen=True):
    every: Annotated[
        Duration | None, doc("Keep the tables at this interval only. The summary stays exact.")
    ] = None
    replay: Annotated[
        bool, doc("Keep the setpoints and reports that `gridloop replay` needs of a paced run.")
    ] = True


class ExternalSettings(Section, frozen=True):
    devices: Annotated[
        tuple[str, ...], doc("Ids of the inverters, batteries and chargers that are real.")
    ] = ()
    timeout: Annotated[
        Duration, doc("Wall time after a setpoint at which a device with no report is silent.")
    ] = Duration(2)


class HelicsSettings(Section, frozen=True):
    broker: Annotated[
        str | None, doc("`host:port` of the broker that `gridloop federate` joins.")
    ] = None
    interface: Annotated[
        str, doc("This host's address, on which the broker reaches the federate.")
    ] = "127.0.0.1"
    name: Annotated[
        str, doc("First part of every key and federate name.", pattern="^[A-Za-z0-9_-]+$")
    ] = "gridloop"
    source_key: Annotated[
        str | None, doc("Key of another federate's publication that sets the source, in pu.")
    ] = None
    plant: Annotated[
        Literal["gridloop", "external"], doc("`external` when another tool replaces the plant.")
    ] = "gridloop"
