"""The URL of a Modbus device."""

import re
from dataclasses import dataclass
from urllib.parse import parse_qsl, urlsplit

SCHEMES = ("sunspec", "sunspec+rtu", "modbus", "modbus+rtu")
EXAMPLE = "sunspec://192.0.2.10:502/1"
_SERIAL_EXAMPLE = "sunspec+rtu:///dev/ttyUSB0/1?baud=9600&parity=N"
_MODBUS_PORT = 502
_LAST_SERIAL_UNIT = 247  # 0 is a broadcast there, and the rest are reserved


@dataclass(frozen=True)
class Line:
    """A TCP port or a serial line. The units behind it share one connection."""

    host: str  # or the serial port's name
    port: int | None  # None for a serial line
    rtu: bool = False  # how frames are made; some gateways pass RTU frames over TCP
    baud: int = 9600
    parity: str = "N"
    stop_bits: int = 1

    def __str__(self) -> str:
        host = f"[{self.host}]" if ":" in self.host else self.host
        return self.host if self.port is None else f"{host}:{self.port}"


@dataclass(frozen=True)
class Address:
    line: Line
    unit: int

    def __str__(self) -> str:
        return f"{self.line}, unit {self.unit}"


def parse_address(url: str) -> Address:
    """Raise ValueError with the remedy if the URL is not that of a Modbus device."""
    serial = url.partition("://")[0].lower().endswith("+rtu")
    form = (
        f"Give the serial port and the unit, as in {_SERIAL_EXAMPLE}."
        if serial
        else f"Give the host, the port and the unit, as in {EXAMPLE}."
    )
    try:
        parts = urlsplit(url)
        options = dict(parse_qsl(parts.query, strict_parsing=True))
        port = None if serial else parts.port
    except ValueError:
        raise ValueError(f"A port is a number from 1 to 65535. {form}") from None
    if "@" in parts.netloc or parts.fragment or re.search(r"[\s\x00]", url):
        raise ValueError(form)
    if serial:
        name, _, unit = (parts.netloc + parts.path).rstrip("/").rpartition("/")
        if not name:
            raise ValueError(form)
        chosen = _options(options, baud=r"[1-9]\d{2,6}", parity="[NEO]", stopbits="[12]")
        line = Line(
            host=name,
            port=None,
            rtu=True,
            baud=int(chosen.get("baud", Line.baud)),
            parity=chosen.get("parity", Line.parity),
            stop_bits=int(chosen.get("stopbits", Line.stop_bits)),
        )
    else:
        if not re.fullmatch(r"[\w.:%-]+", parts.hostname or "") or port == 0:
            raise ValueError(form)
        rtu = _options(options, framing="RTU|TCP").get("framing") == "RTU"
        line = Line(parts.hostname or "", port or _MODBUS_PORT, rtu)
        unit = parts.path.strip("/") or "1"
    first, last = (1, _LAST_SERIAL_UNIT) if line.rtu else (0, 255)
    if not (re.fullmatch(r"[0-9]{1,3}", unit) and first <= int(unit) <= last):
        raise ValueError(f"The unit is a number from {first} to {last}, not {unit!r}. {form}")
    return Address(line, int(unit))


def _options(given: dict[str, str], **patterns: str) -> dict[str, str]:
    for name, value in given.items():
        if name not in patterns or not re.fullmatch(patterns[name], value.upper()):
            raise ValueError(
                f"{name}={value} is not known. TCP takes framing=rtu; a serial line takes "
                "baud=9600, parity=N, E or O, and stopbits=1 or 2."
            )
    return {name: value.upper() for name, value in given.items()}
