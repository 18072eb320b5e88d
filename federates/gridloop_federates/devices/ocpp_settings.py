"""The `[ocpp]` section, and the URLs that name a charge point or a central system."""

import ipaddress
import re
from pathlib import Path
from typing import Annotated, Literal, NamedTuple
from urllib.parse import unquote

import msgspec

from gridloop_federates.settings import HOST_PATTERN, PORT_PATTERN
from gridloop_feeders.base.sections import Duration, Section, doc

Version = Literal["1.6", "2.0.1"]
Unit = Literal["A", "W"]
Purpose = Literal["TxProfile", "TxDefaultProfile", "ChargePointMaxProfile"]
ProfileKind = Literal["Absolute", "Relative"]

LEAST_AMPS = 6.0  # the lowest current that the pilot signal of IEC 61851 and SAE J1772 can offer
_NAME = r"[^/?#\s]+"


class ChargerSettings(Section, frozen=True, kw_only=True):
    """What `[ocpp]` sets for every charger, and an entry's `ocpp` table for one."""

    energy_kwh: Annotated[
        Annotated[float, msgspec.Meta(gt=0, le=1e4)] | None,
        doc("Energy assumed of a car that does not say; 20 by default."),
    ] = None
    stay: Annotated[Duration | None, doc("The stay assumed of it; 8h by default.")] = None
    fallback_kw: Annotated[
        Annotated[float, msgspec.Meta(ge=0, le=1e4)] | None,
        doc("Rate once a profile has expired. By default, what just meets the car's deadline."),
    ] = None
    default_profile: Annotated[
        bool | None,
        doc("Leave the fallback on the charger, for cars that come unplanned. On by default."),
    ] = None
    unit: Annotated[
        Unit | None, doc("Of the limits. By default watts if the charger offers them, else amps.")
    ] = None
    purpose: Annotated[Purpose | None, doc("Of the plan's profile; by default found by trial.")] = (
        None
    )
    kind: Annotated[ProfileKind | None, doc("The same for its kind.")] = None
    stack_level: Annotated[
        Annotated[int, msgspec.Meta(ge=0, le=10_000)] | None, doc("The same for its stack level.")
    ] = None
    pause: Annotated[
        bool | None,
        doc("Whether a limit of 0 pauses the car. If not, the least current is sent instead."),
    ] = None
    min_amps: Annotated[
        Annotated[float, msgspec.Meta(ge=0, le=100)] | None,
        doc("The least current above zero; 6 by default. Give 0 for a DC charger."),
    ] = None
    phases: Annotated[
        Annotated[int, msgspec.Meta(ge=1, le=3)] | None,
        doc("Phases that a car uses. By default those of the site, until the meter shows."),
    ] = None
    volts: Annotated[
        Annotated[float, msgspec.Meta(ge=80, le=1000)] | None,
        doc("Across one phase. By default that of the site, until the meter shows."),
    ] = None

    def __post_init__(self) -> None:
        if self.stay is not None and not 0 < self.stay <= 30 * 86400:
            raise ValueError('stay must be above 0 and at most "30d"')
        if self.purpose == "ChargePointMaxProfile" and self.kind == "Relative":
            raise ValueError('OCPP has no "Relative" ChargePointMaxProfile: leave `kind` out')

    def over(self, common: "ChargerSettings") -> "ChargerSettings":
        """Return these settings, with the common ones wherever these give none."""
        own = {name: getattr(self, name) for name in ChargerSettings.__struct_fields__}
        return ChargerSettings(
            **{name: getattr(common, name) if v is None else v for name, v in own.items()}
        )


class OcppSettings(ChargerSettings, frozen=True, kw_only=True):
    listen: Annotated[
        str, doc("`host:port` at which charge points connect. Beyond loopback it needs a password.")
    ] = "127.0.0.1:9000"
    cert_file: Annotated[Path | None, doc("Our certificate, to serve `wss://`.")] = None
    key_file: Annotated[Path | None, doc("Its private key.")] = None
    ca_file: Annotated[
        Path | None, doc("Authority that emulated chargers trust instead of the system's.")
    ] = None
    meter_interval: Annotated[
        Duration, doc("Wall time between the readings that chargers are asked for.")
    ] = Duration(10)
    least_interval: Annotated[
        Duration, doc("Wall time after a profile before one that raises the rate is sent.")
    ] = Duration(5)
    reply_timeout: Annotated[Duration, doc("Wall time to wait for a reply.")] = Duration(10)

    def __post_init__(self) -> None:
        super().__post_init__()
        if not re.fullmatch(f"{HOST_PATTERN}:{PORT_PATTERN}", self.listen) or not self.address[1]:
            raise ValueError("listen must read host:port, such as 127.0.0.1:9000")
        if self.key_file and not self.cert_file:
            raise ValueError("key_file needs a cert_file")
        if not 1 <= self.meter_interval <= 3600:
            raise ValueError('meter_interval must lie between "1s" and "1h"')
        if not 0 < self.reply_timeout <= 3600 or self.least_interval > 3600:
            raise ValueError('reply_timeout must be above 0; it and least_interval at most "1h"')

    @property
    def address(self) -> tuple[str, int]:
        host, _, port = self.listen.rpartition(":")
        return host.strip("[]"), int(port)

    @property
    def url(self) -> str:
        """To which a charge point adds its name."""
        return f"{'wss' if self.cert_file else 'ws'}://{self.listen}"


class ChargerAddress(NamedTuple):
    charge_point: str
    connector: int  # in OCPP 2.0.1, the EVSE


class CentralAddress(NamedTuple):
    url: str
    host: str
    charge_point: str  # empty where the URL has no path


def is_loopback(host: str) -> bool:
    try:
        return ipaddress.ip_address(host.strip("[]")).is_loopback
    except ValueError:
        return host.lower() == "localhost"


def parse_charger_url(url: str) -> ChargerAddress:
    """Read `ocpp://charge-point/connector`, or raise ValueError with the remedy."""
    found = re.fullmatch(rf"(?i:ocpp)://({_NAME})(?:/(\d{{1,4}}))?/?", url, re.ASCII)
    if found is None:
        raise ValueError("Write it as ocpp://CHARGE-POINT/CONNECTOR, such as ocpp://bay-1/1.")
    if "@" in found[1]:
        raise ValueError("Leave the credentials out, and set GRIDLOOP_OCPP_PASSWORD.")
    if ":" in found[1]:
        raise ValueError(
            "A charge point connects to us, so give its name and no address, as in ocpp://bay-1/1. "
            "Our own address is ocpp.listen. Write a colon in a name as %3A."
        )
    if (connector := int(found[2] or 1)) == 0:
        raise ValueError("Number the connectors from 1: 0 is the charge point as a whole.")
    return ChargerAddress(unquote(found[1]), connector)


def parse_central_url(url: str) -> CentralAddress:
    """Read `ws://host:port/path/charge-point`, or raise ValueError with the remedy."""
    if "@" in url.partition("://")[2].partition("/")[0]:
        raise ValueError("Leave the credentials out, and set GRIDLOOP_EMULATE_PASSWORD.")
    pattern = rf"((?i:wss?)://({HOST_PATTERN})(?::(?!0+\b){PORT_PATTERN})?((?:/{_NAME})*))/?"
    if not url.isascii() or (found := re.fullmatch(pattern, url)) is None:
        raise ValueError(
            "Write it as ws://HOST:PORT/PATH/CHARGE-POINT, such as ws://127.0.0.1:9000/bay-1, "
            "or with wss:// for TLS."
        )
    return CentralAddress(found[1], found[2], unquote(found[3].rpartition("/")[2]))
