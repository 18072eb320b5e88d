"""Describes the keys of Sections in words, for error messages and the reference."""

from collections.abc import Iterator
from pathlib import Path

from msgspec import inspect as types

from gridloop_feeders.base.sections import Duration

BOUNDS = {"gt": "above", "ge": "at least", "lt": "below", "le": "at most"}
_WORDS = {
    types.BoolType: "true or false",
    types.StrType: "text",
    types.DictType: "a table",
    types.StructType: "a table",
    types.DateType: "a date",
    types.TimeType: "a time of day",
    types.DateTimeType: "a date and time",
    Duration: "a duration",
    Path: "a file",
}
_EXAMPLES = {
    types.DateType: " such as 2019-06-03",
    types.TimeType: " such as 17:30:00",
    types.DateTimeType: " with its UTC offset, such as 2019-06-03T00:00:00-07:00",
    Duration: ' with its unit, such as "20ms", "10s", "15min" or "24h"',
}


def bare(kind: types.Type) -> types.Type:
    """Return a type without its description."""
    return bare(kind.type) if isinstance(kind, types.Metadata) else kind


def description(kind: types.Type) -> str:
    """Return the text that `doc` gave a key."""
    if isinstance(kind, types.Metadata):
        return (kind.extra_json_schema or {}).get("description", "")
    if isinstance(kind, types.UnionType):
        return next(filter(None, map(description, kind.types)), "")
    return ""


def describe(kind: types.Type, examples: bool = False) -> str:
    """Say which values a type takes."""
    kind = bare(kind)
    if isinstance(kind, types.UnionType):
        parts = [describe(k, examples) for k in kind.types if not isinstance(k, types.NoneType)]
        return " or ".join(dict.fromkeys(parts))
    if isinstance(kind, types.LiteralType):
        return ", ".join(f'"{v}"' if isinstance(v, str) else str(v) for v in kind.values)
    if isinstance(kind, types.IntType | types.FloatType):
        limits = {word: getattr(kind, name) for name, word in BOUNDS.items()}
        bounds = " and ".join(f"{word} {v:,.10g}" for word, v in limits.items() if v is not None)
        noun = "a whole number" if isinstance(kind, types.IntType) else "a number"
        return f"{noun} ({bounds})" if bounds else noun
    if isinstance(kind, types.TupleType):
        return f"a list of {len(kind.item_types)}, each {describe(kind.item_types[0], examples)}"
    if isinstance(kind, types.CollectionType):
        return f"a list, each {describe(kind.item_type, examples)}"
    if isinstance(kind, types.StrType) and examples and kind.pattern:
        return f"text that matches {kind.pattern}"
    if isinstance(kind, types.StrType) and examples and kind.max_length:
        return f"text of length {kind.min_length or 0} to {kind.max_length}"
    name = kind.cls if isinstance(kind, types.CustomType) else type(kind)
    return _WORDS.get(name, "any value") + (_EXAMPLES.get(name, "") if examples else "")


def sections_in(kind: types.Type) -> list[types.StructType]:
    """Return the Sections that a value of this type may be, or hold in a list or table."""
    kind = bare(kind)
    if isinstance(kind, types.UnionType):
        return [section for option in kind.types for section in sections_in(option)]
    if isinstance(kind, types.CollectionType):
        return sections_in(kind.item_type)
    if isinstance(kind, types.DictType):
        return sections_in(kind.value_type)
    return [kind] if isinstance(kind, types.StructType) else []


def every_key(kind: types.Type, prefix: str = "", of_type: type | None = None) -> Iterator[str]:
    """Yield the dotted path of every key below a Section, or of those that take `of_type`."""
    for section in sections_in(kind):
        for field in section.fields:
            if of_type is None or _takes(field.type, of_type):
                yield prefix + field.encode_name
            yield from every_key(field.type, f"{prefix}{field.encode_name}.", of_type)


def _takes(kind: types.Type, wanted: type) -> bool:
    kind = bare(kind)
    if isinstance(kind, types.UnionType):
        return any(_takes(option, wanted) for option in kind.types)
    return isinstance(kind, types.CustomType) and kind.cls is wanted
