"""Which protocol serves which URL. A protocol's library is imported only by its own process."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from pkgutil import resolve_name
from typing import Any

from gridloop_federates.devices.adapter import Link
from gridloop_federates.devices.ocpp_settings import parse_central_url, parse_charger_url
from gridloop_federates.devices.sunspec import address
from gridloop_federates.devices.terms import Terms


@dataclass(frozen=True)
class Scheme:
    protocol: str  # links of one protocol share an adapter
    kinds: tuple[str, ...]  # of the devices that it can reach
    example: str
    # Returns what tells this device from any other; raises ValueError with the remedy.
    parse: Callable[[str], object]
    adapter: str  # `module:Class`, which takes the links and the terms

    def build(self, links: list[Link[Any]], terms: Terms) -> Any:
        return resolve_name(self.adapter)(links, terms)


_CENTRAL_SYSTEM = Scheme(
    protocol="OCPP",
    kinds=("charger",),
    example="ocpp://bay-1/1",
    parse=parse_charger_url,
    adapter="gridloop_federates.devices.ocpp.central_system:CentralSystem",
)
_CHARGE_POINTS = Scheme(
    protocol="OCPP",
    kinds=("charger",),
    example="ws://127.0.0.1:9000/bay-1",
    parse=parse_central_url,
    adapter="gridloop_federates.devices.ocpp.emulator:EmulatedChargers",
)
_SUNSPEC = Scheme(
    protocol="SunSpec",
    kinds=("inverter", "battery", "meter"),
    example=address.EXAMPLE,
    parse=address.parse_address,
    adapter="gridloop_federates.devices.sunspec.client:SunSpecClient",
)
_SUNSPEC_SERVED = replace(
    _SUNSPEC,
    kinds=("inverter", "battery"),
    adapter="gridloop_federates.devices.sunspec.emulator:SunSpecEmulator",
)

EQUIPMENT = dict.fromkeys(address.SCHEMES, _SUNSPEC) | {"ocpp": _CENTRAL_SYSTEM}
EMULATED = {
    **dict.fromkeys(("sunspec", "sunspec+rtu"), _SUNSPEC_SERVED),
    **dict.fromkeys(("ws", "wss"), _CHARGE_POINTS),
}


def scheme_of(url: str, kind: str, schemes: Mapping[str, Scheme]) -> Scheme:
    """Return the protocol that reaches a device of this kind, or raise ValueError with a remedy."""
    scheme = schemes.get(url.partition("://")[0].lower())
    if scheme is not None and kind in scheme.kinds:
        return scheme
    examples = dict.fromkeys(each.example for each in schemes.values() if kind in each.kinds)
    article = "an" if kind == "inverter" else "a"
    raise ValueError(f"For {article} {kind}, give a URL such as {' or '.join(examples)}.")
