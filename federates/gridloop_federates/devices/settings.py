"""The `[[equipment]]` and `[[emulate]]` entries of a scenario, and its `[field]` section."""

import math
from typing import Annotated, Literal

import msgspec

from gridloop_federates.devices.ocpp_settings import ChargerSettings, Version
from gridloop_feeders.base.sections import Duration, Section, doc

# For each quantity, what one of each unit is in kW, kvar, volts or a share of the rating.
UNITS: dict[str, dict[str, float]] = {
    "voltage": {"V": 1.0, "kV": 1e3, "pu": 1.0},
    "kw": {"W": 1e-3, "kW": 1.0, "MW": 1e3},
    "kvar": {"var": 1e-3, "kvar": 1.0, "Mvar": 1e3},
    "tap": {"": 1.0},
    "capacitor": {"": 1.0},
}
PERCENT = {"%": 0.01}
REGISTER_UNITS: dict[str, dict[str, float]] = {
    "kw": UNITS["kw"],
    "kvar": UNITS["kvar"],
    "voltage": {"V": 1.0, "kV": 1e3},
    "available_kw": UNITS["kw"],
    "stored": {"Wh": 1e-3, "kWh": 1.0} | PERCENT,
    "set_kw": UNITS["kw"] | PERCENT,
    "set_max_kw": UNITS["kw"] | PERCENT,
    "set_kvar": UNITS["kvar"] | PERCENT,
    "enable": {"": 1.0},
    "timer": {"s": 1.0, "min": 60.0},
}


def _check_unit(what: str, unit: str | None, known: dict[str, float]) -> None:
    if (unit or "") not in known:
        choice = " or ".join(f'"{each}"' for each in known)
        raise ValueError(f"{what} has no unit" if "" in known else f"{what} needs unit = {choice}")


class Register(Section, frozen=True):
    address: Annotated[int, doc("Counted from `address_base`.", ge=0, le=465_536)]
    type: Annotated[
        Literal["int16", "uint16", "int32", "uint32", "float32"], doc("How the number is held.")
    ] = "int16"
    unit: Annotated[
        str | None, doc("Such as `W`, `kvar`, `V` or `s`; `%` is of the device's rating.")
    ] = None
    scale: Annotated[float, doc("What one count is in that unit.")] = 1.0
    table: Annotated[Literal["holding", "input"], doc("Which kind of register.")] = "holding"

    def __post_init__(self) -> None:
        if not self.scale or not math.isfinite(self.scale):
            raise ValueError("scale must be a number other than 0")


class DeviceEntry(Section, frozen=True, kw_only=True):
    device: Annotated[str, doc("Id of an inverter, a battery or a charger.")]
    url: str
    flip_kw: Annotated[
        bool, doc("The other side counts active power against its protocol's usual sign.")
    ] = False
    flip_kvar: Annotated[bool, doc("The same for reactive power.")] = False


class EquipmentEntry(DeviceEntry, frozen=True, kw_only=True):
    url: Annotated[str, doc("Such as `sunspec://host:502/1` or `ocpp://charge-point/1`.")]
    timeout: Annotated[
        Duration | None,
        doc("Wall time with no reading after which it is silent. The default suits the protocol."),
    ] = None
    lifetime: Annotated[
        Duration | None,
        doc("Wall time for which it keeps an order, instead of `control.setpoint_lifetime`."),
    ] = None
    ocpp: Annotated[ChargerSettings | None, doc("Keys of `[ocpp]`, for this charger alone.")] = None
    meter_at: Annotated[
        str | None,
        doc('Makes it a field meter, at the `"head"` or a load. `device` is then any name.'),
    ] = None
    nominal_v: Annotated[
        Annotated[float, msgspec.Meta(gt=0)] | None,
        doc("What it reads at 1 pu. By default what it says itself, or else the model's voltage."),
    ] = None
    poll: Annotated[
        Duration | None, doc("Modbus: wall time between readings; by default a step, at most 10s.")
    ] = None
    deadband: Annotated[
        float,
        doc("Modbus: the least change that is written, as a share of the rating.", ge=0, le=1),
    ] = 0.01
    write_interval: Annotated[
        Duration, doc("Modbus: the least wall time between two changes of an order.")
    ] = Duration(1)
    settling_time: Annotated[
        Duration, doc("Modbus: wall time that it may take to reach an order.")
    ] = Duration(5)
    toggle_enable: Annotated[
        bool,
        doc("Modbus: disable and enable for each new order. Tried anyway if it does not obey."),
    ] = False
    curves: Annotated[
        bool | None,
        doc("SunSpec: write volt-var curves, not vars. By default only in a field plant."),
    ] = None
    registers: Annotated[
        dict[str, Register],
        doc(f"For a device with no SunSpec map, any of: `{'`, `'.join(REGISTER_UNITS)}`."),
    ] = msgspec.field(default_factory=dict)
    word_order: Annotated[
        Literal["big", "little"], doc("Of `registers`: `little` has the low word first.")
    ] = "big"
    address_base: Annotated[
        int, doc("Of `registers`: the manual's number for the first, such as 1 or 40001.", ge=0)
    ] = 0
    largest_read: Annotated[
        int, doc("Modbus: the most registers in one request.", ge=2, le=125)
    ] = 125

    def __post_init__(self) -> None:
        for key in ("timeout", "lifetime", "poll", "settling_time"):
            if getattr(self, key) in (0, math.inf):
                raise ValueError(f'{key} must be a time such as "10s"')
        for name, register in self.registers.items():
            if name not in REGISTER_UNITS:
                raise ValueError(f"registers has no {name!r}; it takes {', '.join(REGISTER_UNITS)}")
            _check_unit(f"registers.{name}", register.unit, REGISTER_UNITS[name])
            if not 0 <= register.address - self.address_base < 0xFFFF:
                raise ValueError(f"registers.{name} is out of range: check address_base")
            if register.table == "input" and name.startswith(("set_", "enable", "timer")):
                raise ValueError(f'registers.{name} is written, so it needs table = "holding"')

    def fault_for(self, kind: str) -> tuple[str, str] | None:
        """Return what is wrong with this entry for a device of this kind, and the remedy."""
        if (self.registers or self.url.lower().startswith("modbus")) and "kw" not in self.registers:
            example = 'registers.kw = { address = 100, type = "int32", unit = "W" }'
            return "a plain Modbus device needs the register of its power.", f"Give {example}."
        fitting = {"inverter": ("set_max_kw", "set_kvar"), "battery": ("set_kw",)}.get(kind, ())
        for name in self.registers:
            if kind == "charger" or (name.startswith("set_") and name not in fitting):
                return f"registers.{name} does not suit this {kind}.", "Leave it out."
        return None


class TopicMeter(Section, frozen=True):
    topic: Annotated[str, doc("The meter's own MQTT topic, in full.", pattern=r"^[^+#\x00]+$")]
    node: Annotated[
        str,
        doc('A node or bus; for power, `"head"` or a load; else the regulator or the capacitor.'),
    ]
    quantity: Annotated[Literal["voltage", "kw", "kvar", "tap", "capacitor"], doc("What it reads.")]
    unit: Annotated[
        str | None, doc("`V`, `kV` or `pu`; `W`, `kW` or `MW`; `var`, `kvar` or `Mvar`.")
    ] = None
    field: Annotated[
        str | None, doc("Path in the JSON, such as `phases.0.volts`. None for a bare number.")
    ] = None
    scale: Annotated[float, doc("Multiplies the reading: a transformer's ratio, or -1.")] = 1.0
    nominal_v: Annotated[
        Annotated[float, msgspec.Meta(gt=0)] | None,
        doc("What it reads at 1 pu; by default the node's voltage in the model."),
    ] = None
    time_field: Annotated[
        str | None, doc("Path of the reading's own time. Without it, age counts from arrival.")
    ] = None
    max_age: Annotated[Duration, doc("An older reading is not used, and raises an alarm.")] = (
        Duration(30)
    )

    def __post_init__(self) -> None:
        _check_unit(f"a meter of {self.quantity}", self.unit, UNITS[self.quantity])


class FieldSettings(Section, frozen=True):
    meters: Annotated[
        tuple[TopicMeter, ...], doc("Readings of a field plant that come on your own MQTT topics.")
    ] = ()


class EmulateEntry(DeviceEntry, frozen=True, kw_only=True):
    url: Annotated[
        str,
        doc("Where to serve it, `sunspec://host:port/unit`, or a central system's `ws://` URL."),
    ]
    version: Annotated[
        Version | None, doc("Of OCPP. By default both are offered, and the central system chooses.")
    ] = None
