"""Rewrites the key tables of scenario.md from the Sections: `python docs/update_scenario.py`."""

import inspect
from collections.abc import Iterator
from pathlib import Path

import msgspec
import tomli_w
from msgspec import inspect as types

from gridloop.scenario.keys import bare, describe, description, sections_in
from gridloop.scenario.schema import Scenario
from gridloop.scenario.write import to_toml

PAGE = Path(__file__).with_name("scenario.md")
MARK = "<!-- Written by docs/update_scenario.py from here on. -->\n"


def tables(
    section: types.StructType, key: str, title: str
) -> Iterator[tuple[types.StructType, str]]:
    """Yield a Section and those below it, each with its heading."""
    yield section, title
    for field in section.fields:
        inner, kind = f"{key}.{field.encode_name}".lstrip("."), bare(field.type)
        name = f"{inner}.NAME" if isinstance(kind, types.DictType) else inner
        heading = f"`[[{name}]]`" if isinstance(kind, types.CollectionType) else f"`[{name}]`"
        for child in sections_in(kind):
            tag = f' with `{child.tag_field} = "{child.tag}"`' if child.tag else ""
            yield from tables(child, name, heading + tag)


def default_of(field: types.Field) -> str:
    if field.required:
        return "required"
    value = field.default_factory() if field.default is msgspec.NODEFAULT else field.default
    if value is None or sections_in(field.type) or value in ((), [], {}):
        return ""
    text = " ".join(tomli_w.dumps({"v": to_toml(value)}).removeprefix("v = ").split())
    return f"`{text.replace('[ ', '[').replace(', ]', ']')}`"


def row(field: types.Field, title: str) -> str:
    meaning = description(field.type)
    if not meaning:
        raise ValueError(f"{field.encode_name} in {title} has no description")
    values = describe(field.type).replace("\t", "\\t")
    cells = (f"`{field.encode_name}`", values, default_of(field), meaning)
    return "| " + " | ".join(cell.replace("|", "\\|") for cell in cells) + " |"


def render() -> str:
    """Return the page as it should be."""
    root = types.type_info(Scenario)
    assert isinstance(root, types.StructType)
    found: dict[type, tuple[types.StructType, list[str]]] = {}
    for section, title in tables(root, "", "Top level"):
        found.setdefault(section.cls, (section, []))[1].append(title)
    lines = [PAGE.read_text("utf-8").partition(MARK)[0] + MARK]
    for section, titles in found.values():
        earlier = list(found)[: list(found).index(section.cls)]
        parent = found[base] if (base := section.cls.__mro__[1]) in earlier else None
        inherited = {field.name for field in parent[0].fields} if parent else set()
        fields = [
            field
            for field in section.fields
            if field.name not in inherited
            and (description(field.type) or not sections_in(field.type))
        ]
        own = inspect.get_annotations(section.cls)
        fields.sort(key=lambda field: field.name not in own)
        lines += [f"### {', '.join(titles)}", ""]
        lines += [f"The keys of {parent[1][0]}, and:", ""] if parent else []
        if fields:
            lines += ["| Key | Value | Default | Meaning |", "|---|---|---|---|"]
            lines += [*(row(field, titles[0]) for field in fields), ""]
    return "\n".join(lines)


if __name__ == "__main__":
    PAGE.write_text(render(), "utf-8")
