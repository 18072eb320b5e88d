"""Finds out what a Modbus device is, and how it can be read and told."""

from gridloop_federates.devices.adapter import Link
from gridloop_federates.devices.settings import EquipmentEntry
from gridloop_federates.devices.sunspec.connection import Refusal, Unit
from gridloop_federates.devices.sunspec.controls import point_controls
from gridloop_federates.devices.sunspec.discovery import Model, find_models
from gridloop_federates.devices.sunspec.interface import ModbusDevice, Ratings
from gridloop_federates.devices.sunspec.plain import plain_device
from gridloop_federates.devices.sunspec.readings import SunSpecReader, one_pu_v, read_ratings
from gridloop_federates.devices.sunspec.volt_var import curve_controls

_SMALLER_READS = (60, 24)  # tried in turn on a device that refuses a long one
_TOO_LONG = (2, 3)  # the Modbus exceptions with which devices do that


async def identify(unit: Unit, link: Link[EquipmentEntry]) -> ModbusDevice:
    if link.entry.registers:
        return plain_device(unit, link)
    models = by_id(await find_models(unit))
    await find_largest_read(unit, models)
    stated = await read_ratings(models)
    reader = SunSpecReader(models, link, stated)
    if link.device.kind == "meter":
        return ModbusDevice(reader, Ratings(0, 0, 0))
    supplied_kvar, absorbed_kvar = stated.get("supplied_kvar"), stated.get("absorbed_kvar")
    ratings = Ratings(
        kw=stated.get("kw") or stated.get("charge_kw") or link.rated_kw or link.device.rating,
        supplied_kvar=supplied_kvar or absorbed_kvar or link.most_kvar[0],
        absorbed_kvar=absorbed_kvar or supplied_kvar or link.most_kvar[1],
    )
    controls = await point_controls(models, ratings, stated.get("charge_kw"))
    own_v = stated.get("nominal_v")
    percent_per_pu = (
        100 * one_pu_v(link, own_v) / own_v if own_v and not link.entry.nominal_v else 100
    )
    if curves := await curve_controls(models, ratings, percent_per_pu):
        controls["curve"] = curves
    return ModbusDevice(
        reader, ratings, controls, tuple((m.id, m.address) for m in models.values())
    )


def by_id(models: list[Model]) -> dict[int, Model]:
    """Where a chain repeats a model, as for a second meter, the first one counts."""
    return {model.id: model for model in reversed(models)}


async def find_largest_read(unit: Unit, models: dict[int, Model]) -> None:
    known = [model for model in models.values() if model.points and model.id < 900]
    if not known:
        return
    longest, given = max(known, key=lambda model: model.size), unit.largest_read
    for size in (given, *(size for size in _SMALLER_READS if size < given)):
        unit.largest_read = size
        try:
            await longest.read_span(0, size)
            return
        except Refusal as refusal:
            if refusal.code not in _TOO_LONG:
                break
    unit.largest_read = given
