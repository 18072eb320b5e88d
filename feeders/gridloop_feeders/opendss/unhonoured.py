"""Goes through all that a model sets, and names what a run will not honour.

What stays in OpenDSS's circuit acts as written, unless it needs a clock or a study that the run
lacks. Of what is taken out of the circuit, only the properties that are listed here act.
"""

import re
from collections.abc import Iterator
from dataclasses import dataclass

from gridloop_feeders.base.names import listing
from gridloop_feeders.opendss.controls import DEVICE_CONTROLS, DEVICES, PROTECTION
from gridloop_feeders.opendss.inline import number
from gridloop_feeders.opendss.script import Script
from gridloop_feeders.opendss.shapes import SHAPE_KINDS
from gridloop_feeders.opendss.syntax import split

Settings = dict[str, str]  # an element's properties, as the model last wrote them

_CONNECTION = ("phases", "bus1", "kv", "conn", "basefreq", "enabled", "kva")
# What `equipment` and `shapes` read of the devices that the scenario controls.
_READ = {
    "pvsystem": {*_CONNECTION, *SHAPE_KINDS, "dutystart", "irradiance", "pmpp", "%pmpp"}
    | {"kvarmax", "kvarmaxabs"},
    "storage": {*_CONNECTION, "kwrated", "kwhrated", "kwhstored", "%stored", "%reserve"}
    | {"%effcharge", "%effdischarge"},
}
# Values that ask for just what such a device does anyway.
_NEUTRAL = {"pf": 1, "kvar": 0, "model": 1, "%cutin": 0, "%cutout": 0, "%idlingkw": 0}
_DEVICES = tuple(f"{kind.lower()}." for kind in DEVICES)
_CONTROLS = {kind.lower() for kind in DEVICE_CONTROLS}
_PROTECTION = {kind.lower() for kind in PROTECTION}
_METERS = {"monitor", "energymeter", "sensor"}
_SHAPED = {prefix + kind: kind for kind in SHAPE_KINDS for prefix in ("", "t")}
_NEED_A_CLOCK = {"dispmode", "dispvalue", "usefuel", "fuelkwh", "%fuel", "cvrcurve"}
# What bears on no power flow, in OpenDSS either. One note names them all.
_OTHER_STUDIES = {
    *("spectrum", "%seriesrl", "puxharm", "xrharm", "scantype"),
    *("dynamiceq", "dynout", "xd", "xdp", "xdpp", "xrdp", "kvdc", "pitol"),
    *("safevoltage", "safemode", "amplimit", "amplimitgain"),
    *("faultrate", "pctperm", "repair", "numcust", "relweight", "%mean", "%stddev"),
    *("thermal", "flrise", "hsrise", "growth"),
    *("emergamps", "emerghkva", "seasons", "ratings", "vminnorm", "vminemerg"),
}
_MACHINE_DYNAMICS = {"h", "d"}  # of other classes, these are lengths
_MACHINES = {"generator", "indmach012"}
_WATCHED = {*_SHAPED, *_NEED_A_CLOCK, *_OTHER_STUDIES, "status", "enabled", "like"}
_WHOLE = {*_READ, *_MACHINES, *_CONTROLS, *_PROTECTION, *_METERS, "swtcontrol"}
_PROPERTY = re.compile(r" ([^\s=]+)=")
_STATEMENT = re.compile(r"""(new|edit|batchedit|enable|disable) (?:\w+=)?["'(\[{]?(\w+)\.""")

_USE_MODEL = 'the scenario controls the devices, unless control.voltage is "model"'
_NO_SUCH_STUDY = "a run has no harmonics, dynamics, ageing, failure rates or emergency limits"


@dataclass(frozen=True)
class ModelUse:
    """How a run drives the model. A shape is one of `SHAPE_KINDS`, or None."""

    load_shapes: str | None = None
    solar_shapes: str | None = None
    mode: str | None = None  # the shapes that OpenDSS follows for all other elements
    load_traced: bool = False
    solar_traced: bool = False
    source_held: bool = False  # at the scenario's voltage, whatever its shape
    own_devices: bool = False  # PVSystem and Storage elements run by the model's own rules


@dataclass(frozen=True)
class Unhonoured:
    kind: str
    names: list[str]
    properties: tuple[str, ...]  # empty where the elements do not act at all
    reason: str

    def __str__(self) -> str:
        count = f" ({len(self.names):,} in all)" * (len(self.names) > 1)
        what = f"{', '.join(self.properties)} of " * bool(self.properties)
        return f"Not honoured: {what}{self.kind} {listing(self.names)}{count}: {self.reason}."


def unhonoured(script: Script, use: ModelUse) -> list[Unhonoured]:
    """Return what will not act, with elements that lose the same for the same reason together."""
    groups: dict[tuple[str, tuple[str, ...], str], list[str]] = {}
    for element, settings in _elements(script).items():
        kind, _, name = element.partition(".")
        if settings.get("enabled", "y")[:1].lower() not in "yt":
            continue
        if reason := _why_left_out(kind, settings, use):
            groups.setdefault((kind, (), reason), []).append(name)
            continue
        by_reason: dict[str, list[str]] = {}
        for key in sorted(settings):
            if reason := _why_unused(element, key, settings, use):
                by_reason.setdefault(reason, []).append(key)
        for reason, keys in by_reason.items():
            groups.setdefault((kind, tuple(keys), reason), []).append(name)
    return [Unhonoured(kind, names, keys, why) for (kind, keys, why), names in groups.items()]


def unhonoured_notes(script: Script, use: ModelUse) -> list[str]:
    found = unhonoured(script, use)
    notes = [str(each) for each in found if each.reason != _NO_SUCH_STUDY]
    idle: dict[str, set[str]] = {}
    for each in found:
        if each.reason == _NO_SUCH_STUDY:
            idle.setdefault(each.kind, set()).update(each.properties)
    if idle:
        what = "; ".join(f"{', '.join(sorted(keys))} of {kind}" for kind, keys in idle.items())
        notes.append(f"Not honoured: {what}: {_NO_SUCH_STUDY}.")
    if use.own_devices and use.mode and (script.option("loadmodel") or "").startswith("a"):
        notes.append(
            "Not honoured: the shapes of loads: with `set loadmodel=admittance`, OpenDSS does not "
            'change a load from step to step. They act unless control.voltage is "model".'
        )
    if options := sorted({*script.dropped, *_replaced_options(script, use)}):
        notes.append(f"Not honoured: {', '.join(options)}: the run has its own settings.")
    return notes


def _replaced_options(script: Script, use: ModelUse) -> Iterator[str]:
    mode = script.option("controlmode")
    if mode and not use.own_devices and not mode.startswith("o"):
        yield f"set controlmode={mode}"
    if script.mode not in (None, use.mode, use.load_shapes, use.solar_shapes):
        yield f"set mode={script.mode}"
    for name in () if use.mode else ("defaultdaily", "defaultyearly", "pricecurve"):
        if script.option(name):
            yield f"set {name}"


def _why_left_out(kind: str, settings: Settings, use: ModelUse) -> str | None:
    if kind in _METERS:
        return "the run's record takes the place of such readings"
    if kind == "swtcontrol":
        return "it sets its switch before the run, and only a `switch` event moves that"
    guarded = (settings.get(key, "").lower() for key in ("monitoredobj", "switchedobj"))
    on_device = kind in _PROTECTION and any(name.startswith(_DEVICES) for name in guarded)
    return _USE_MODEL if (kind in _CONTROLS or on_device) and not use.own_devices else None


def _why_unused(element: str, key: str, settings: Settings, use: ModelUse) -> str | None:
    kind, value = element.partition(".")[0], settings[key].lower()
    if key in _OTHER_STUDIES or (kind in _MACHINES and key in _MACHINE_DYNAMICS):
        return _NO_SUCH_STUDY
    if kind in _READ and key not in _READ[kind] and not use.own_devices:
        idle = key == "state" and value.startswith("i")
        return None if idle or (key in _NEUTRAL and number(value) == _NEUTRAL[key]) else _USE_MODEL
    if key in _SHAPED:
        return _why_shape_unused(element, key, settings, use)
    if key in _NEED_A_CLOCK and (use.mode is None or (key == "cvrcurve" and use.mode != "yearly")):
        return "it acts only while OpenDSS follows the model's shapes"
    if (kind, key) == ("load", "status") and value[0] != "v" and use.load_traced:
        return "[load.trace] multiplies every load"
    if key == "irradiance" and number(value) != 1 and not settings.keys() & SHAPE_KINDS:
        replaced = use.solar_traced or (use.solar_shapes and not use.own_devices)
        return "the scenario's sun takes its place" if replaced else None
    return None


def _why_shape_unused(element: str, key: str, settings: Settings, use: ModelUse) -> str | None:
    kind, shape = element.partition(".")[0], _SHAPED[key]
    section = "solar" if kind == "pvsystem" and key == shape else "load"
    if element == "vsource.source" and use.source_held:
        return "feeder.source_pu holds the source"
    followed, traced = use.mode, False
    if section == "solar":
        followed, traced = use.solar_shapes, use.solar_traced
    elif kind == "load":
        followed, traced = use.load_shapes, use.load_traced
    if traced:
        return f"[{section}.trace] takes its place"
    if followed is None:
        return f'the scenario does not set {section}.shapes = "{shape}"'
    stands_in = shape == "daily" and key.replace(shape, followed) not in settings
    return None if shape == followed or stands_in else f"the run follows the {followed} shapes"


def _elements(script: Script) -> dict[str, Settings]:
    """Return what each element is given, leaving out those that plainly act as written."""
    elements: dict[str, Settings] = {f"monitor.{name}": {} for name in script.monitors}
    for command in script.commands:
        if not (match := _STATEMENT.match(command.lower())):
            continue
        verb, kind = match[1], "vsource" if match[2] == "circuit" else match[2]
        plain = kind not in _WHOLE and _WATCHED.isdisjoint(_PROPERTY.findall(command))
        if plain and verb == "edit":
            continue
        _, target, *arguments = split(
            command.partition("=")[0] if plain and verb == "new" else command
        )
        name = "source" if match[2] == "circuit" else target.value.partition(".")[2].lower()
        given = {} if plain else dict(arguments)
        if verb in ("enable", "disable"):
            given = {"enabled": "yes" if verb == "enable" else "no"}
        if like := given.pop("like", None):
            given = elements.get(f"{kind}.{like.lower()}", {}) | {"enabled": "yes"} | given
        if verb == "new":
            elements[f"{kind}.{name}"] = given
        else:
            for element in _matching(elements, kind, name, pattern=verb == "batchedit"):
                elements[element].update(given)
    return elements


def _matching(elements: dict[str, Settings], kind: str, name: str, pattern: bool) -> list[str]:
    if not pattern and name != "*":
        return [element for element in (f"{kind}.{name}",) if element in elements]
    try:
        wanted = re.compile(name if pattern else "", re.IGNORECASE)
    except re.error:
        wanted = re.compile("")
    alike = (element for element in elements if element.startswith(f"{kind}."))
    return [element for element in alike if wanted.search(element.partition(".")[2])]
