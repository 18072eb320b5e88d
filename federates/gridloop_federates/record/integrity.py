"""Whether the files of a finished record are still as the run left them."""

import json
import zlib
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import msgspec

from gridloop_federates.record import format as fmt

_CHUNK_BYTES = 1 << 20
_END_OF_STREAM = b"\xff" * 4 + bytes(4)  # Arrow's marker


class Checksum(msgspec.Struct):
    size: int = 0
    crc32: int = 0

    def extend(self, path: Path) -> None:
        """Take in what has been added to the file."""
        with path.open("rb") as file:
            file.seek(self.size)
            while chunk := file.read(_CHUNK_BYTES):
                self.size, self.crc32 = self.size + len(chunk), zlib.crc32(chunk, self.crc32)


def find_damage(folder: Path, summary: Mapping[str, Any]) -> dict[str, str]:
    """Return what is wrong with each file that is not as it was written."""
    try:
        written = msgspec.json.decode(
            (folder / fmt.CHECKSUMS).read_bytes(), type=dict[str, Checksum]
        )
    except FileNotFoundError:
        return dict(_against_the_summary(folder, summary))
    except (OSError, ValueError):
        return {fmt.CHECKSUMS: "cannot be read"}
    damage = {}
    for name, wanted in written.items():
        try:
            (found := Checksum()).extend(folder / Path(name).name)
        except OSError:
            damage[name] = "is missing"
            continue
        if found.size != wanted.size:
            damage[name] = f"has {found.size:,} of its {wanted.size:,} bytes"
        elif found != wanted:
            damage[name] = "has been altered"
    return damage


def _against_the_summary(folder: Path, summary: Mapping[str, Any]) -> Iterator[tuple[str, str]]:
    """A record with no checksums can still show that it is cut short."""
    for name in (fmt.STEPS, fmt.LOOP, fmt.INPUT_LOG):
        if (path := folder / name).is_file():
            with path.open("rb") as file:
                file.seek(max(path.stat().st_size - len(_END_OF_STREAM), 0))
                if file.read() != _END_OF_STREAM:
                    yield name, "is cut short"
        elif summary.get("steps") and name != fmt.INPUT_LOG:
            yield name, "is missing"
    for name, figures in (
        (fmt.STAYS, ("cars_served", "cars_short", "cars_plugged_in")),
        (fmt.EVENTS, ("alarms", "commands")),
    ):
        text = (folder / name).read_bytes() if (folder / name).is_file() else b""
        try:
            rows = [json.loads(line) for line in text.splitlines()]
            counted = sum(row.get("kind", "alarm") in ("alarm", "command") for row in rows)
        except (ValueError, AttributeError):
            counted = -1
        if counted < sum(summary.get(figure, 0) for figure in figures):
            yield name, "is cut short"
