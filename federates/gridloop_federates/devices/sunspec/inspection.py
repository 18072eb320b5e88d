"""Says what a SunSpec device is. It only reads."""

from typing import Any

from gridloop_federates.devices.sunspec.address import Address
from gridloop_federates.devices.sunspec.connection import Connection, Refusal, Unit
from gridloop_federates.devices.sunspec.controls import RECIPES, usable_recipes
from gridloop_federates.devices.sunspec.discovery import find_models
from gridloop_federates.devices.sunspec.identify import by_id, find_largest_read
from gridloop_federates.devices.sunspec.interface import Ratings
from gridloop_federates.devices.sunspec.points import model_name
from gridloop_federates.devices.sunspec.readings import (
    INVERTERS,
    METERS,
    Models,
    ac_model,
    mean_volts,
    read_charge,
    read_ratings,
)
from gridloop_federates.devices.sunspec.volt_var import curve_controls

_NAMES = {"manufacturer": "Mn", "model": "Md", "version": "Vr", "serial": "SN"}


async def inspect_sunspec(address: Address, timeout_s: float) -> dict[str, Any]:
    """Raise `DeviceFault` if it cannot be read."""
    connection = Connection(address.line, timeout_s)
    try:
        chain = await find_models(unit := Unit(connection, address.unit))
        await find_largest_read(unit, models := by_id(chain))
        common = await models[1].read() if 1 in models else None
        charge = await read_charge(models)
        kind = (
            "battery" if charge is not None else "inverter" if ac_model(models, INVERTERS) else None
        )
        notes: list[str] = []
        return {
            "protocol": "SunSpec",
            "kind": kind or ("meter" if ac_model(models, METERS) else "unknown"),
            **{key: common.text(name) if common else "" for key, name in _NAMES.items()},
            "models": [model.id for model in chain],
            "model_names": {str(model.id): model_name(model.id) for model in chain},
            "ratings": await read_ratings(models),
            "readings": await _readings(models, notes)
            | ({} if charge is None else {"state_of_charge": charge}),
            "controls": await _controls(models, notes),
            "notes": notes,
        }
    finally:
        connection.close()


async def _readings(models: Models, notes: list[str]) -> dict[str, float]:
    if (found := ac_model(models, INVERTERS + METERS)) is None:
        return {}
    model, names = found
    try:
        frame = await model.read()
    except Refusal as refusal:
        notes.append(f"Its readings get {refusal}, as those of some devices do at night.")
        return {}
    notes.append("Power drawn from the grid is positive; `flip_kw` and `flip_kvar` correct that.")
    if (state := frame.raw(names.state)) is not None and int(state) in (names.resting or {}):
        notes.append(f"It says that it is {(names.resting or {})[int(state)]}.")
    sign = 1 if names in METERS else -1
    powers = {"kw": frame.get("W"), "kvar": frame.get(names.var)}
    values = {
        **{name: None if w is None else sign * w / 1e3 + 0.0 for name, w in powers.items()},
        "to_neutral_v": mean_volts(frame, names.to_neutral),
        "line_to_line_v": mean_volts(frame, names.line_to_line),
        "hz": frame.get("Hz"),
    }
    return {name: value for name, value in values.items() if value is not None}


async def _controls(models: Models, notes: list[str]) -> dict[str, str]:
    frames = {id_: await models[id_].read() for id_ in {r.model for r in RECIPES} & set(models)}
    found: dict[str, str] = {}
    for recipe in usable_recipes(frames):
        if recipe.quantity not in found:
            found[recipe.quantity] = recipe.name
            if frames[recipe.model].raw(recipe.timer) is None:
                notes.append(f"It shows no timer for {recipe.name}: an order may outlast a crash.")
    curves = await curve_controls(models, Ratings(1, 1, 1), percent_per_pu=100)
    return found | ({"volt_var": curves[0].name} if curves else {})
