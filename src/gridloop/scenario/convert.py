"""Turns the values of a TOML document into Sections, and finds every fault on the way."""

import math
import operator
import re
import tomllib
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from datetime import date, datetime, time, timedelta
from functools import cache
from numbers import Integral, Real
from pathlib import Path
from typing import Any

import msgspec
from msgspec import inspect as types

from gridloop.scenario.keys import BOUNDS, bare, describe, every_key
from gridloop_feeders.base.names import nearest
from gridloop_feeders.base.sections import Duration
from gridloop_feeders.inputs.paths import locate

Key = tuple[str | int, ...]
_LISTS = (types.ListType, types.VarTupleType, types.SetType, types.FrozenSetType)
_MOMENTS = {types.DateTimeType: datetime, types.DateType: date, types.TimeType: time}
_LONGEST_S = 200 * 365 * 86400


class Overridden(str):
    """A string from an override. As a path it is relative to the working folder."""


class Typed(Overridden):
    """Text as typed on a command line, which may stand for a number, a list or a time."""


@dataclass(frozen=True)
class Fault:
    key: Key
    what: str
    remedy: str


class Invalid(Exception):
    def __init__(self, *faults: Fault) -> None:
        super().__init__(*faults)
        self.faults = faults


def dotted(key: Key) -> str:
    return ".".join(map(str, key))


def as_override(value: Any) -> Any:
    """Mark every string inside a value as coming from an override."""
    if isinstance(value, msgspec.Struct):
        return value
    if isinstance(value, str | Path):
        return Overridden(value)
    if isinstance(value, Mapping):
        return {name: as_override(item) for name, item in value.items()}
    if hasattr(value, "tolist"):
        value = value.tolist()
    return [as_override(item) for item in value] if isinstance(value, list | tuple) else value


def resolve(text: str, folder: Path) -> Path:
    return locate(str(text), Path.cwd() if isinstance(text, Overridden) else folder)


@cache
def type_of(section: type) -> types.Type:
    return types.type_info(section)


@dataclass(frozen=True)
class Converter:
    root: type
    folder: Path

    def convert(self, value: Any, kind: types.Type, key: Key = ()) -> Any:
        """Return `value` as `kind`, or raise Invalid with all that is wrong inside it."""
        kind = bare(kind)
        options = kind.types if isinstance(kind, types.UnionType) else (kind,)
        options = tuple(bare(option) for option in options)
        for reading in _readings(value):
            inner: Invalid | None = None
            for option in _tagged(reading, options, key):
                try:
                    return self._as(reading, option, key)
                except Invalid as error:
                    inner = inner or error
                except _Mismatch:
                    pass
            if inner:
                raise inner
        raise Invalid(_mismatch(value, kind, options, key))

    def _as(self, value: Any, kind: types.Type, key: Key) -> Any:
        if isinstance(kind, types.StructType):
            return value if isinstance(value, kind.cls) else self._section(value, kind, key)
        if isinstance(kind, types.CustomType) and issubclass(kind.cls, Path):
            _require(isinstance(value, str) and value.strip() and "\0" not in value)
            return resolve(value, self.folder)
        if isinstance(kind, types.CustomType) and kind.cls is Duration:
            return _duration(value, key)
        if isinstance(kind, types.DictType):
            _require(isinstance(value, dict) and _has_length(value, kind))
            names = self._each((name, kind.key_type, (*key, name)) for name in value)
            items = self._each((v, kind.value_type, (*key, name)) for name, v in value.items())
            return dict(zip(names, items, strict=True))
        if isinstance(kind, types.TupleType):
            _require(isinstance(value, list) and len(value) == len(kind.item_types))
            kinds = kind.item_types
            return tuple(self._each((v, kinds[i], (*key, i)) for i, v in enumerate(value)))
        if isinstance(kind, _LISTS):
            if isinstance(value, Overridden):  # one bare item on a command line
                value = [value]
            _require(isinstance(value, list) and _has_length(value, kind))
            items = self._each((v, kind.item_type, (*key, i)) for i, v in enumerate(value))
            return (list, tuple, set, frozenset)[_LISTS.index(type(kind))](items)
        return _scalar(value, kind, key)

    def _each(self, jobs: Iterable[tuple[Any, types.Type, Key]], *faults: Fault) -> list[Any]:
        done = []
        for job in jobs:
            try:
                done.append(self.convert(*job))
            except Invalid as error:
                faults += error.faults
        if faults:
            raise Invalid(*faults)
        return done

    def _section(self, table: Any, kind: types.StructType, key: Key) -> Any:
        _require(isinstance(table, dict))
        fields = {field.encode_name: field for field in kind.fields}
        unknown = [name for name in table if name not in fields and name != kind.tag_field]
        faults = [self._unknown(name, list(fields), key) for name in unknown]
        misspelt = {nearest(name, fields) for name in unknown}
        for name, field in fields.items():
            if field.required and name not in table and name not in misspelt:
                what = f"`{dotted((*key, name))}` is missing."
                faults.append(Fault(key, what, f"Add it: {_needs(field.type)}."))
        given = [fields[name] for name in table if name in fields]
        jobs = ((table[f.encode_name], f.type, (*key, f.encode_name)) for f in given)
        values = self._each(jobs, *faults)
        try:
            return kind.cls(**{f.name: value for f, value in zip(given, values, strict=True)})
        except ValueError as error:
            what, _, remedy = str(error).partition("\n")
            what = f"in [{dotted(key)}], {what}" if key else what
            remedy = remedy or "The scenario reference describes each key."
            raise Invalid(Fault(key, what.rstrip(".") + ".", remedy)) from None

    def _unknown(self, name: str, known: list[str], key: Key) -> Fault:
        elsewhere = [k for k in every_key(type_of(self.root)) if k.rpartition(".")[2] == name]
        close = [dotted((*key, found))] if (found := nearest(name, known)) else []
        if meant := (close + elsewhere)[:4]:
            remedy = f"Did you mean {' or '.join(f'`{k}`' for k in meant)}?"
        else:
            remedy = f"The keys here are: {', '.join(known) or 'none'}."
        return Fault((*key, name), f"unknown key `{dotted((*key, name))}`.", remedy)


class _Mismatch(Exception):
    """The value is not of the type that was tried."""


def _require(condition: object) -> None:
    if not condition:
        raise _Mismatch


def _has_length(value: Any, kind: Any) -> bool:
    longest = math.inf if kind.max_length is None else kind.max_length
    return (kind.min_length or 0) <= len(value) <= longest


def _readings(value: Any) -> list[Any]:
    """Return what typed text may stand for: a TOML value, itself, or a bare list."""
    if not isinstance(value, Typed):
        return [value]
    try:
        parsed = tomllib.loads(f"value = {value}")
    except (ValueError, RecursionError):
        parsed = {}
    if list(parsed) == ["value"] and "#" not in re.sub(r"\"[^\"]*\"|'[^']*'", "", value):
        return [as_override(parsed["value"]), Overridden(value)]
    readings: list[Any] = [Overridden(value)]
    if value.lower() in ("true", "false"):
        readings.append(value.lower() == "true")
    elif re.fullmatch(r"[-+]?(\d+\.?\d*|\.\d+)", value):
        readings.append(float(value))
    elif "," in value or value.startswith("["):
        readings.append([Typed(part.strip()) for part in value.strip("[]").split(",")])
    return readings


def _tagged(value: Any, options: tuple[types.Type, ...], key: Key) -> tuple[types.Type, ...]:
    """Among tagged Sections, keep the one that the table names."""
    tagged = {o.tag: o for o in options if isinstance(o, types.StructType) and o.tag is not None}
    if not tagged or not isinstance(value, dict):
        return options
    field = str(next(iter(tagged.values())).tag_field)
    tag = value.get(field, next(iter(tagged)) if len(tagged) == 1 else None)
    if isinstance(tag, str | int) and tag in tagged:
        return (tagged[tag],)
    what = f"`{dotted((*key, field))}` " + ("is missing." if tag is None else f"is {_shown(tag)}.")
    close = nearest(str(tag), map(str, tagged))
    remedy = f'Did you mean "{close}"?' if close else f"Use one of {', '.join(map(str, tagged))}."
    raise Invalid(Fault((*key, field), what, remedy))


def _duration(value: Any, key: Key) -> Duration:
    if isinstance(value, timedelta):
        value = Duration(value.total_seconds())
    try:
        length = value if isinstance(value, Duration) else Duration.parse(value)
    except ValueError:
        raise _Mismatch from None
    _require(length >= 0)
    if length > _LONGEST_S and not (math.isinf(length) and key == ("time", "duration")):
        what = f"`{dotted(key)}` is {_shown(value)}, which is too long."
        raise Invalid(Fault(key, what, 'Only `time.duration` can be "forever".'))
    return length


def _scalar(value: Any, kind: types.Type, key: Key) -> Any:
    if isinstance(kind, types.AnyType):
        return _plain(value, key)
    if isinstance(kind, types.IntType | types.FloatType):
        _require(isinstance(value, Real) and not isinstance(value, bool))
        _require(abs(value) < 1e300)
        _require(
            not isinstance(kind, types.IntType) or isinstance(value, Integral) or value % 1 == 0
        )
        limits = {name: getattr(kind, name) for name in BOUNDS}
        _require(all(getattr(operator, n)(value, v) for n, v in limits.items() if v is not None))
        return int(value) if isinstance(kind, types.IntType) else float(value)
    if isinstance(kind, types.StrType):
        _require(isinstance(value, str) and _has_length(value, kind))
        _require(kind.pattern is None or re.search(kind.pattern, value))
        return str(value)
    if isinstance(kind, types.LiteralType):
        _require(isinstance(value, str | int) and not isinstance(value, bool))
        _require(value in kind.values)
        return kind.values[kind.values.index(value)]
    if isinstance(kind, types.BoolType | types.NoneType):
        _require(isinstance(value, bool) if isinstance(kind, types.BoolType) else value is None)
        return value
    if type(kind) in _MOMENTS:
        return _moment(value, kind)
    raise TypeError(f"{dotted(key)}: a scenario cannot hold {kind}")


def _moment(value: Any, kind: types.Type) -> Any:
    wanted: Any = _MOMENTS[type(kind)]
    if isinstance(value, str):
        try:
            value = wanted.fromisoformat(value)
        except ValueError:
            raise _Mismatch from None
    _require(isinstance(value, wanted) and isinstance(value, datetime) == (wanted is datetime))
    zoned = getattr(kind, "tz", None)
    _require(zoned is None or zoned == (value.tzinfo is not None))
    return value


def _plain(value: Any, key: Key) -> Any:
    if isinstance(value, dict):
        return {name: _plain(item, (*key, name)) for name, item in value.items()}
    if isinstance(value, list):
        return [_plain(item, (*key, index)) for index, item in enumerate(value)]
    if isinstance(value, float) and not math.isfinite(value):
        raise Invalid(Fault(key, f"`{dotted(key)}` is {value}.", "Give a finite number."))
    if isinstance(value, Typed):
        return _plain(_readings(value)[0], key)
    return str(value) if isinstance(value, str) else value


def _shown(value: Any) -> str:
    if isinstance(value, dict):
        return "a table"
    if isinstance(value, bool):
        return str(value).lower()
    text = value.isoformat() if isinstance(value, date | time) else str(value)
    text = text if len(text) <= 60 else text[:57] + "..."
    return f'"{text}"' if isinstance(value, str) else text


def _needs(kind: types.Type) -> str:
    kind = bare(kind)
    if isinstance(kind, types.StructType):
        return "a table with " + ", ".join(f"`{f.encode_name}`" for f in kind.fields if f.required)
    return describe(kind, examples=True)


def _mismatch(value: Any, kind: types.Type, options: tuple[types.Type, ...], key: Key) -> Fault:
    words = [str(v) for o in options if isinstance(o, types.LiteralType) for v in o.values]
    close = nearest(value, words) if isinstance(value, str) else None
    remedy = f"It must be {describe(kind, examples=True)}."
    if close and close != value:
        remedy = f'Did you mean "{close}"? {remedy}'
    if any(isinstance(option, types.StructType) for option in options):
        remedy = f"It is a table: write [{dotted(key)}] with its keys below."
    return Fault(key, f"`{dotted(key)}` is {_shown(value)}.", remedy)
