"""Finds the files that a user's class needs, so that a record or a cluster can have them."""

import ast
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

from gridloop_controller.engine.settings import ControlSettings

_LONGEST_NAME = 250  # bytes; a longer text is no file's name, and the system refuses to look


def class_file(control: ControlSettings) -> Path | None:
    """Return the file of `control.voltage = "file.py:Class"`."""
    source = control.voltage.rpartition(":")[0]
    return Path(source) if source.lower().endswith(".py") else None


def user_files(control: ControlSettings) -> list[Path]:
    """Return the class's file, and those in its folder or below that it leads to.

    Those are the modules that are imported, anywhere in the code, and the modules and files that
    a text in the code or in `control.options` names. Hidden files are left out.
    """
    if (main := class_file(control)) is None:
        return []
    root = main.parent
    files = [main, *(file for name in _texts(control.options) for file in _named(name, root))]
    for file in files:
        for name in _names_in(file) if file.suffix == ".py" else ():
            beside = {*_named(name, root), *_named(name, file.parent)}
            files += sorted(beside.difference(files))
    return list(dict.fromkeys(files))


def _texts(value: object) -> Iterator[str]:
    if isinstance(value, str):
        yield value
    elif isinstance(value, dict | list):
        for item in value.values() if isinstance(value, dict) else value:
            yield from _texts(item)


def _names_in(file: Path) -> Iterator[str]:
    with suppress(OSError, SyntaxError, ValueError, RecursionError):  # reported when it is loaded
        for node in ast.walk(ast.parse(file.read_bytes())):
            if isinstance(node, ast.Import):
                yield from (alias.name for alias in node.names)
            elif isinstance(node, ast.ImportFrom):
                yield node.module or ""
            elif isinstance(node, ast.Constant) and isinstance(node.value, str):
                yield node.value
            elif isinstance(node, ast.BinOp) and isinstance(node.op, ast.Div):
                yield "/".join(_path_parts(node))


def _path_parts(node: ast.expr) -> list[str]:
    """Return the texts of an expression such as `HERE / "tables" / "gains.csv"`."""
    if isinstance(node, ast.BinOp):
        return _path_parts(node.left) + _path_parts(node.right)
    return [node.value] if isinstance(node, ast.Constant) and isinstance(node.value, str) else []


def _named(name: str, folder: Path) -> list[Path]:
    """Return the file, the module or the whole package that a name stands for."""
    relative, top = Path(name), name.partition(".")[0]
    if (
        len(name.encode(errors="replace")) > _LONGEST_NAME
        or not name.isprintable()
        or relative.is_absolute()
    ):
        return []
    files = [folder / relative]
    if top.isidentifier():
        files += [folder / f"{top}.py", *sorted((folder / top).rglob("*.py"))]
    return [
        file
        for file in files
        if file.is_file() and not any(part[0] == "." for part in file.relative_to(folder).parts)
    ]
