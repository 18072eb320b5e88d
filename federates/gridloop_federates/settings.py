"""Scenario keys of the running loop: its clock, its links and its record."""

import re
from datetime import datetime
from pathlib import Path
from typing import Annotated, Literal

from gridloop_feeders.base.sections import Duration, Section, doc

HOST_PATTERN = r"(?:[A-Za-z0-9][\w.-]*|\[[0-9A-Fa-f:]+\])"
PORT_PATTERN = r"(?:[1-5]?\d{1,4}|6[0-4]\d{3}|65[0-4]\d\d|655[0-2]\d|6553[0-5])"

Speed = Literal["max"] | Annotated[float, doc("Simulated seconds per second.", gt=0, le=1e9)]


class TimeSettings(Section, frozen=True):
    start: Annotated[
        datetime,
        doc(
            'Start of the run, or `"now"`. It needs its UTC offset unless `zone` is given.', tz=True
        ),
    ]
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
    zone: Annotated[
        str | None,
        doc(
            'IANA name such as `"Europe/Berlin"`, so that tariffs and forecasts follow its clocks.'
        ),
    ] = None


class MqttSettings(Section, frozen=True):
    url: Annotated[
        str | None, doc("`mqtt://host:port` or `mqtts://host:port`; by default an embedded broker.")
    ] = None
    prefix: Annotated[str, doc("First levels of every topic.")] = "gridloop"
    ca_file: Annotated[Path | None, doc("Authority to trust instead of the system's.")] = None
    cert_file: Annotated[Path | None, doc("Client certificate, for mutual TLS.")] = None
    key_file: Annotated[Path | None, doc("Its private key.")] = None

    def __post_init__(self) -> None:
        if not re.fullmatch(r"[\w.-]+(/[\w.-]+)*", self.prefix):
            raise ValueError(
                "prefix takes letters, digits, `_`, `-` and `.`, with `/` between levels"
            )
        if self.url is not None and "@" in self.url:
            raise ValueError(
                "url must hold no credentials: put them in GRIDLOOP_MQTT_USERNAME and "
                "GRIDLOOP_MQTT_PASSWORD"
            )
        if self.url is not None and not re.fullmatch(
            rf"mqtts?://{HOST_PATTERN}(:{PORT_PATTERN})?/?", self.url
        ):
            raise ValueError("url must read mqtt://host:port, or mqtts://host:port for TLS")
        if (self.ca_file or self.cert_file) and not (self.url or "").startswith("mqtts:"):
            raise ValueError("certificates need a url that starts with mqtts://")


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
        str | None, doc("`host:port` of the broker to join; by default the run starts its own.")
    ] = None
    interface: Annotated[
        str, doc("This host's address, on which the broker reaches the federate.")
    ] = "127.0.0.1"
    name: Annotated[
        str, doc("First part of every key and federate name.", pattern="^[A-Za-z0-9_-]+$")
    ] = "gridloop"
    substation: Annotated[
        str | None, doc("`host:port` of the substation coordinator, for feeders on several hosts.")
    ] = None
    source_key: Annotated[
        str | None, doc("Key of another federate's publication that sets the source, in pu.")
    ] = None
    plant: Annotated[
        Literal["gridloop", "external"], doc("`external` when another tool replaces the plant.")
    ] = "gridloop"

    def __post_init__(self) -> None:
        check_address("broker", self.broker)
        check_address("substation", self.substation)
        if not re.fullmatch(HOST_PATTERN, self.interface):
            raise ValueError("interface must be a host name or an address")
        if self.broker is None and (self.source_key or self.plant == "external"):
            raise ValueError("other federates need a broker: give it as helics.broker")


def check_address(key: str, address: str | None) -> None:
    if address is not None and not re.fullmatch(f"{HOST_PATTERN}:{PORT_PATTERN}", address):
        raise ValueError(f"{key} must read host:port, such as 127.0.0.1:23404")
