"""Where each point of a SunSpec model lies, and how its number is held in registers.

The definitions are the SunSpec Alliance's, as pysunspec2 ships them.
"""

import json
import math
import struct
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cache
from importlib.resources import files
from typing import Any

MARKER = [0x5375, 0x6E53]  # "SunS"
END = 0xFFFF  # in place of a model's id
HEADER = 2  # a model's id and its length
_MOST_SCALE = 10

# For each type: its `struct` code, and the value that says "not implemented".
_TYPES: dict[str, tuple[str, float]] = {
    **dict.fromkeys(("int16", "sunssf", "pad"), ("h", -0x8000)),
    **dict.fromkeys(("uint16", "enum16", "bitfield16", "count"), ("H", 0xFFFF)),
    **dict.fromkeys(("uint32", "enum32", "bitfield32"), ("I", 0xFFFF_FFFF)),
    "int32": ("i", -0x8000_0000),
    "uint64": ("Q", 0xFFFF_FFFF_FFFF_FFFF),
    "acc32": ("I", 0),
    "acc64": ("Q", 0),
    "float32": ("f", math.nan),
}


@dataclass(frozen=True)
class Point:
    offset: int  # from the model's id
    type: str
    size: int
    scale: str | None = None  # the point that holds its scale factor

    @property
    def end(self) -> int:
        return self.offset + self.size


Points = dict[str, Point]


@cache
def _definition(model: int) -> dict[str, Any] | None:
    file = files("sunspec2") / "models" / "json" / f"model_{model}.json"
    return json.loads(file.read_bytes())["group"] if file.is_file() else None


def model_name(model: int) -> str:
    definition = _definition(model) or {}
    return str(definition.get("label") or definition.get("name") or "unknown")


@cache
def points_of(model: int, curves: int = 0, curve_points: int = 0) -> Points:
    """Return a model's points. Those of a repeated group count from 1: `Crv[2].Pt[1].V`."""
    counts, found = {"NCrv": curves, 0: curves, "NPt": curve_points}, Points()

    def add(group: dict[str, Any], prefix: str, offset: int) -> int:
        for point in group.get("points", ()):
            found[prefix + point["name"]] = Point(
                offset, point["type"], point["size"], point.get("sf")
            )
            offset += point["size"]
        for inner in group.get("groups", ()):
            name = prefix + inner["name"]
            if "count" not in inner:
                offset = add(inner, f"{name}.", offset)
            for number in range(1, counts.get(inner.get("count", ""), 0) + 1):
                offset = add(inner, f"{name}[{number}].", offset)
        return offset

    add(_definition(model) or {}, "", 0)
    return found


def span_of(points: Points, names: Iterable[str]) -> tuple[int, int]:
    """Return the offsets from and up to which these points and their scale factors lie."""
    chosen = [points[name] for name in names if name in points]
    chosen += [points[point.scale] for point in chosen if point.scale]
    return min(point.offset for point in chosen), max(point.end for point in chosen)


def unpack(kind: str, words: Sequence[int]) -> float:
    code = _TYPES[kind][0]
    if code in "hH":  # nearly every point, and several times faster
        return words[0] - 0x10000 if code == "h" and words[0] >= 0x8000 else words[0]
    value: float = struct.unpack(f">{code}", struct.pack(f">{len(words)}H", *words))[0]
    return value


def pack(kind: str, value: float) -> list[int]:
    """Return the nearest number that this type can hold and that is no placeholder."""
    code = _TYPES[kind][0]
    bits = 8 * struct.calcsize(code)
    if code != "f":
        most = 2 ** (bits - 1) - 1 if code.islower() else 2**bits - 2
        value = min(max(round(value), -most if code.islower() else 0), most)
    return list(struct.unpack(f">{bits // 16}H", struct.pack(f">{code}", value)))


def not_implemented(point: Point) -> list[int]:
    if point.type == "string":
        return [0] * point.size
    code, placeholder = _TYPES[point.type]
    return list(struct.unpack(f">{point.size}H", struct.pack(f">{code}", placeholder)))


@dataclass(slots=True)
class Frame:
    """Registers of one model. `words[0]` is at the offset `first`."""

    points: Points
    words: list[int]
    first: int = 0

    def words_of(self, name: str) -> list[int] | None:
        point = self.points.get(name)
        if (
            point is None
            or not 0 <= (at := point.offset - self.first) <= len(self.words) - point.size
        ):
            return None
        return self.words[at : at + point.size]

    def raw(self, name: str) -> float | None:
        """Return a point as it is held, or None if the device does not have it."""
        if (words := self.words_of(name)) is None:
            return None
        kind = self.points[name].type
        value = unpack(kind, words)
        return value if value != _TYPES[kind][1] and math.isfinite(value) else None

    def step(self, name: str) -> float | None:
        """Return what one count of a point is worth."""
        if self.words_of(name) is None:
            return None
        if (scale := self.points[name].scale) is None:
            return 1.0
        power = self.raw(scale)
        return None if power is None or abs(power) > _MOST_SCALE else 10.0**power

    def get(self, name: str) -> float | None:
        if (raw := self.raw(name)) is None or (step := self.step(name)) is None:
            return None
        return raw * step if step >= 1 else raw / round(1 / step)

    def text(self, name: str) -> str:
        words = self.words_of(name) or []
        held = struct.pack(f">{len(words)}H", *words).partition(b"\0")[0]
        return held.decode("utf-8", "replace").strip()

    def encode(self, name: str, value: float) -> list[int]:
        """Scale a value by the factor in this frame, which must have one."""
        step = self.step(name)
        assert step is not None
        return pack(self.points[name].type, value / step)

    def set(self, name: str, value: float | str) -> None:
        point = self.points[name]
        if isinstance(value, str):
            held = value.encode()[: 2 * point.size].decode(errors="ignore").encode()
            words = list(struct.unpack(f">{point.size}H", held.ljust(2 * point.size, b"\0")))
        else:
            words = self.encode(name, value)
        self.words[point.offset - self.first : point.end - self.first] = words
