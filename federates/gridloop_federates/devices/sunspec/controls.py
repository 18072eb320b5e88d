"""The points through which a SunSpec device is told a limit, its vars or its battery's power."""

from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import dataclass, field

from gridloop_federates.devices.sunspec.connection import Refusal
from gridloop_federates.devices.sunspec.discovery import Model, holds
from gridloop_federates.devices.sunspec.interface import Control, Quantity, Ratings, Value
from gridloop_federates.devices.sunspec.points import Frame

_CHARGE_AND_DISCHARGE = 3  # both bits of StorCtl_Mod


def percent_of_kw(kw: float, ratings: Ratings) -> float:
    return min(max(100 * kw / ratings.kw, -100), 100)


def percent_of_vars(kvar: float, ratings: Ratings) -> float:
    most_kvar = ratings.supplied_kvar if kvar > 0 else ratings.absorbed_kvar
    return min(max(100 * kvar / most_kvar, -100), 100) if most_kvar else 0.0


@dataclass(frozen=True)
class Recipe:
    quantity: Quantity
    model: int
    values: Mapping[str, Callable[[float, Ratings], float]]
    enable: str
    timer: str
    mode: Mapping[str, int] = field(default_factory=dict)
    # Written where the device has them, and not missed where it does not.
    optional: Mapping[str, int] = field(default_factory=dict)
    on: int = 1
    restored: tuple[str, ...] = ()  # to what they held, when the device is released

    @property
    def name(self) -> str:
        return f"{self.model} {', '.join(self.values)}"


def _of_704(
    quantity: Quantity, name: str, point: str, value: Callable[..., float], mode: int
) -> Recipe:
    return Recipe(
        quantity=quantity,
        model=704,
        values={point: value},
        enable=f"{name}Ena",
        timer=f"{name}RvrtTms",
        mode={f"{name}Mod": mode},
        optional={f"{name}EnaRvrt": 0, f"{point}Rvrt": 0},
    )


def _in_units(kilo: float, ratings: Ratings) -> float:
    return 1e3 * kilo


# The best first.
RECIPES = (
    Recipe(
        quantity="max_kw",
        model=704,
        values={"WMaxLimPct": percent_of_kw},
        enable="WMaxLimPctEna",
        timer="WMaxLimPctRvrtTms",
        optional={"WMaxLimPctEnaRvrt": 0, "WMaxLimPctRvrt": 100},
    ),
    Recipe("max_kw", 123, {"WMaxLimPct": percent_of_kw}, "WMaxLim_Ena", "WMaxLimPct_RvrtTms"),
    _of_704("kvar", "VarSet", "VarSet", _in_units, mode=4),
    _of_704("kvar", "VarSet", "VarSetPct", percent_of_vars, mode=1),
    Recipe(
        "kvar",
        123,
        {"VArMaxPct": percent_of_vars},
        "VArPct_Ena",
        "VArPct_RvrtTms",
        {"VArPct_Mod": 2},
    ),
    Recipe(
        "kvar",
        123,
        {"VArWMaxPct": percent_of_kw},
        "VArPct_Ena",
        "VArPct_RvrtTms",
        {"VArPct_Mod": 1},
    ),
    _of_704("kw", "WSet", "WSet", _in_units, mode=1),
    _of_704("kw", "WSet", "WSetPct", percent_of_kw, mode=0),
    # This model has limits only. The most discharge is set to the least, by a negative most charge.
    Recipe(
        quantity="kw",
        model=124,
        values={"OutWRte": percent_of_kw, "InWRte": lambda kw, r: -percent_of_kw(kw, r)},
        enable="StorCtl_Mod",
        timer="InOutWRte_RvrtTms",
        optional={"ChaGriSet": 1},
        on=_CHARGE_AND_DISCHARGE,
        restored=("OutWRte", "InWRte", "ChaGriSet"),
    ),
)


async def set_timer(model: Model, frame: Frame, name: str, timer_s: int) -> None:
    """A device with no timer still takes orders; `timer_runs` then says so."""
    with suppress(Refusal):
        await model.write(frame, {name: timer_s})


def timer_runs(frame: Frame, name: str, timer_s: int) -> bool:
    return 0 < (frame.get(name) or 0) <= timer_s


class PointControl:
    def __init__(self, recipe: Recipe, model: Model, ratings: Ratings) -> None:
        self._recipe, self._model, self._ratings = recipe, model, ratings
        self.name = recipe.name
        self._names = [*recipe.values, *recipe.mode, *recipe.optional, recipe.enable, recipe.timer]
        self._optional = dict(recipe.optional)
        self._as_found: dict[str, float] | None = None

    async def write(self, value: Value, timer_s: int, toggle: bool) -> bool:
        """The timer goes first and the enable last, so that no order is ever on without an end."""
        assert isinstance(value, float)
        recipe, model = self._recipe, self._model
        frame = await model.read(self._names)  # a scale factor may have moved
        if self._as_found is None:
            self._as_found = {n: v for n in recipe.restored if (v := frame.get(n)) is not None}
        await set_timer(model, frame, recipe.timer, timer_s)
        for name, wanted in list(self._optional.items()):
            if not holds(frame, name, wanted):
                del self._optional[name]
                with suppress(Refusal):
                    await model.write(frame, {name: wanted})
                    self._optional[name] = wanted
        values = {name: of(value, self._ratings) for name, of in recipe.values.items()}
        await model.write(frame, {n: v for n, v in recipe.mode.items() if not holds(frame, n, v)})
        await model.write(frame, values)
        if toggle:
            await model.write(frame, {recipe.enable: 0})
        await model.write(frame, {recipe.enable: recipe.on})
        order = {**recipe.mode, **values, recipe.enable: recipe.on}
        return timer_runs(await model.read_back(order, [recipe.timer]), recipe.timer, timer_s)

    async def release(self) -> None:
        frame = await self._model.read(self._names)
        await self._model.write(frame, {self._recipe.enable: 0, **(self._as_found or {})})
        await self._model.read_back({self._recipe.enable: 0})


def usable_recipes(frames: Mapping[int, Frame]) -> list[Recipe]:
    """Return the ways that have a scale factor. Those whose points hold a value come first."""
    usable = [
        recipe
        for recipe in RECIPES
        if recipe.model in frames and all(frames[recipe.model].step(n) for n in recipe.values)
    ]
    return sorted(usable, key=lambda r: any(frames[r.model].raw(n) is None for n in r.values))


async def point_controls(
    models: Mapping[int, Model], ratings: Ratings, charge_kw: float | None
) -> dict[Quantity, list[Control]]:
    wanted = {recipe.model for recipe in RECIPES}
    frames = {id_: await model.read() for id_, model in models.items() if id_ in wanted}
    found: dict[Quantity, list[Control]] = {}
    for recipe in usable_recipes(frames):
        bases = Ratings(charge_kw, 0, 0) if recipe.model == 124 and charge_kw else ratings
        found.setdefault(recipe.quantity, []).append(
            PointControl(recipe, models[recipe.model], bases)
        )
    return found
