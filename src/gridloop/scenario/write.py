"""Turns a `Scenario` back into a document, for a record's own copy."""

from collections.abc import Mapping
from datetime import datetime, timezone
from pathlib import Path
from typing import Any

import msgspec

from gridloop.scenario.schema import FORMAT, Scenario
from gridloop_feeders.base.sections import Duration


def to_document(section: msgspec.Struct) -> dict[str, Any]:
    """Return a scenario, or one Section, ready for a TOML writer and without its defaults."""
    config = section.__struct_config__
    document: dict[str, Any] = {config.tag_field: config.tag} if config.tag_field else {}
    if isinstance(section, Scenario):
        document["format"] = FORMAT
    for field in msgspec.structs.fields(section):
        value, default = getattr(section, field.name), field.default
        if field.default_factory is not msgspec.NODEFAULT:
            default = field.default_factory()
        if value is not None and value != default:
            document[field.encode_name] = to_toml(value)
    return document


def to_toml(value: Any) -> Any:
    """Return one value of a Section as TOML holds it."""
    if isinstance(value, msgspec.Struct):
        return to_document(value)
    if isinstance(value, Mapping):
        return {str(name): to_toml(item) for name, item in value.items()}
    if isinstance(value, list | tuple | set | frozenset):
        return [to_toml(item) for item in value]
    if isinstance(value, datetime) and (offset := value.utcoffset()) is not None:
        return value.astimezone(timezone(offset))
    if isinstance(value, Duration) and Duration.parse(str(value)) != value:
        return f"{value:.17f}s"
    return str(value) if isinstance(value, Duration | Path) else value
