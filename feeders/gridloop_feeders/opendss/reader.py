"""Flattens a model's files into commands that need no file and can do nothing but build it.

Each statement is parsed and written out again, so the engine sees only what has been checked here.
"""

import re
from collections import Counter
from collections.abc import Callable
from pathlib import Path

from gridloop_feeders.base.errors import InputError, problem
from gridloop_feeders.opendss import language as words
from gridloop_feeders.opendss.archive import opened
from gridloop_feeders.opendss.choices import as_meant
from gridloop_feeders.opendss.coordinates import Places, parse_coordinates
from gridloop_feeders.opendss.folder import Folder
from gridloop_feeders.opendss.inline import Inliner, number
from gridloop_feeders.opendss.syntax import (
    Argument,
    StatementError,
    Vocabulary,
    join,
    numbered_lines,
    quote,
    split,
)

MAX_STATEMENTS = 3_000_000
MAX_DEPTH = 50
MAX_SOLVES = 10  # a study's later solves do not change the circuit
PLACE_MARK = "!setbusxy "  # a comment, since OpenDSS refuses coordinates of a bus that it lacks

_SET_FREQUENCY = "set defaultbasefrequency="
_USUAL_HZ = "60"
_TIME_SERIES = {"d": "daily", "da": "daily", "y": "yearly", "ye": "yearly", "du": "duty"}
_VARIABLE = re.compile(r"@[^.^]*")


class Reader:
    def __init__(self, master: Path) -> None:
        self.commands: list[str] = []
        self.origins: list[tuple[str, int]] = []
        self.places: Places = {}
        self.dropped: set[str] = set()  # options and properties that the engine is not given
        self.monitors: dict[str, None] = {}
        self.mode: str | None = None
        self._folder = Folder(master.parent)
        self._language = words.language()
        self._inline = Inliner(self._folder)
        self._open: list[Path] = []
        self._origin = (str(master), 0)
        self._variables: dict[str, str] = {}
        self._defined: Counter[str] = Counter()
        self._active = ""
        self._duplicates_allowed = False
        self._statements = self._solves = 0
        self._opened: set[str] = set()
        self._skipped: set[str] = set()
        self._remarks: dict[str, list[tuple[str, int]]] = {}

    def read(self, master: Path) -> None:
        try:
            with opened(master) as (self._folder, first):
                self._inline = Inliner(self._folder)
                self._include(first)
        except StatementError as error:
            file, line = self._origin
            place = f"line {line}" if line else None
            raise InputError(problem(file, place, error.what, error.remedy)) from None
        if not self._defined["vsource.source"]:
            remedy = "Name the master file: the one with the line `New Circuit.NAME`."
            raise InputError(problem(master, None, "it defines no circuit.", remedy))

    def read_coordinates(self, file: Path) -> None:
        try:
            with opened(file) as (folder, found):
                places = self._place(folder, found, latitude_first=False)
            if not places:
                raise StatementError("it holds no coordinates.", "Write `bus, x, y` on each line.")
        except StatementError as error:
            raise InputError(problem(file, None, error.what, error.remedy)) from None

    def notes(self) -> tuple[str, ...]:
        notes = list(dict.fromkeys(self._folder.notes))[:10]
        for remark, origins in self._remarks.items():
            more = f" (and {len(origins) - 1} more)" if len(origins) > 1 else ""
            notes.append(f"{Path(origins[0][0]).name}, line {origins[0][1]}{more}: {remark}")
        if self._skipped:
            notes.append(f"Not run from the model: {', '.join(sorted(self._skipped))}.")
        return tuple(notes)

    def _include(self, path: Path, stay: bool = False) -> None:
        if (real := self._folder.identity(path)) in self._open or len(self._open) >= MAX_DEPTH:
            chain = " > ".join(file.name for file in (*self._open[-5:], real))
            raise StatementError(
                f"the files include one another in a circle, or over {MAX_DEPTH} deep: {chain}.",
                "Remove this line.",
            )
        text = self._folder.read_text(path)
        before, self._folder.current, file = self._folder.current, path.parent, str(path)
        self._open.append(real)
        for line_number, line in numbered_lines(text):
            self._origin = file, line_number
            self._statement(line)
        self._open.pop()
        self._folder.current = path.parent if stay else before

    def _statement(self, line: str) -> None:
        self._statements += 1
        if self._statements > MAX_STATEMENTS:
            raise StatementError(
                f"the model has over {MAX_STATEMENTS:,} lines.", "Run one feeder at a time."
            )
        line = line.removeprefix("!") if line.startswith(PLACE_MARK) else line
        arguments = split("~ " + line[1:] if line[0] == "~" else line)
        if not any(name or value for name, value in arguments):
            return
        if arguments[0].name:
            self._assign(self._usable(arguments))
            return
        written = arguments[0].value
        command = self._language.commands.expand(written)
        if command is None:
            raise words.unknown("an OpenDSS command", written, self._language.commands.words)
        if command in _HANDLERS or command in words.CIRCUIT_COMMANDS:
            _HANDLERS.get(command, Reader._pass_on)(self, command, self._usable(arguments[1:]))
        else:
            self._skipped.add(command)

    def _usable(self, arguments: list[Argument]) -> list[Argument]:
        """Substitute variables, and stop at the first empty value, as OpenDSS does."""
        for position, (name, value) in enumerate(arguments):
            if not value:
                if any(later.value for later in arguments[position:]):
                    self._remark("OpenDSS ignores what follows an empty value.")
                return arguments[:position]
            if value[0] == "@":
                arguments[position] = Argument(name, self._substitute(value))
        return arguments

    def _substitute(self, value: str) -> str:
        variable = _VARIABLE.findall(value)[0]
        if variable.lower() not in self._variables:
            raise StatementError(f"{variable} has no value.", f"Add `var {variable}=...` above.")
        return self._variables[variable.lower()] + value[len(variable) :]

    def _emit(self, command: str) -> None:
        self.commands.append(command)
        self.origins.append(self._origin)

    def _remark(self, text: str) -> None:
        self._remarks.setdefault(text, []).append(self._origin)

    def _pass_on(self, command: str, arguments: list[Argument]) -> None:
        if any(re.search(r"file\s*=", value, re.IGNORECASE) for _, value in arguments):
            raise StatementError(f"`{command}` cannot take a file here.", "Write the values out.")
        self._emit(f"{command} {join(arguments)}".rstrip())

    def _switch(self, command: str, arguments: list[Argument]) -> None:
        """An open terminal on a load or device ruins the matrix, so the element is disabled."""
        target = arguments[0].value.lower() if arguments else ""
        whole = len(arguments) < 3 or number(arguments[2].value) == 0
        if whole and command == "open" and target.partition(".")[0] in _SHUNT_CLASSES:
            self._opened.add(target)
            self._remark("a load or device that is opened is read as disabled.")
            self._pass_on("disable", arguments[:1])
        elif command == "close" and target in self._opened:
            self._pass_on("enable", arguments[:1])
        else:
            self._pass_on(command, arguments)

    def _target(self, arguments: list[Argument]) -> tuple[str, str]:
        """Return the class and name in the first argument. The class defaults to the last used."""
        written = arguments[0].value if arguments else ""
        kind, dot, name = written.partition(".")
        kind, name = (kind.lower(), name) if dot else (self._active.partition(".")[0], written)
        kind = words.RENAMED_CLASSES.get(kind, kind)
        if not name or not kind:
            raise StatementError("no object is named.", "Name one as in `Line.L1`.")
        if kind != "circuit" and kind not in self._language.properties:
            raise words.unknown("a class of OpenDSS", kind, list(self._language.properties))
        return kind, name

    def _new(self, _: str, arguments: list[Argument]) -> None:
        kind, name = self._target(arguments)
        key = "vsource.source" if kind == "circuit" else f"{kind}.{name.lower()}"
        self._defined[key] += 1
        verb, self._active = "new", key
        if self._defined[key] > 1 and kind != "circuit":
            if self._duplicates_allowed:
                name = f"{name}_copy{self._defined[key]}"
                self._active = f"{kind}.{name.lower()}"
            elif kind != "monitor":
                verb = "edit"
                self._remark("an object is defined again; as in OpenDSS, that edits the first.")
        self._write(verb, f"{kind}.{name}", arguments[1:])

    def _edit(self, command: str, arguments: list[Argument]) -> None:
        kind, name = self._target(arguments)
        self._active = "vsource.source" if kind == "circuit" else f"{kind}.{name.lower()}"
        if command == "edit":
            self._more(command, arguments[1:])

    def _assign(self, arguments: list[Argument]) -> None:
        """Handle `Load.a.kw=5 pf=1`, which is short for an edit."""
        if arguments:
            target, _, name = arguments[0].name.rpartition(".")
            if target:
                self._edit("select", [Argument("", target)])
            self._more("more", [Argument(name, arguments[0].value), *arguments[1:]])

    def _more(self, _: str, arguments: list[Argument]) -> None:
        if not self._active:
            raise StatementError("there is no object to continue.", "Begin with `New`.")
        if not self._defined[self._active] and "_copy" not in self._active:
            self._remark("an edit names an object that the model does not define.")
        self._write("edit", self._active, arguments)

    def _batchedit(self, command: str, arguments: list[Argument]) -> None:
        kind, pattern = self._target(arguments)
        self._active = f"{kind}.{pattern}"
        self._write(command, self._active, arguments[1:])

    def _write(self, verb: str, target: str, arguments: list[Argument]) -> None:
        kind = self._active.partition(".")[0]
        if kind == "monitor":  # the run has a record of its own
            if verb == "new":
                self.monitors[target.partition(".")[2].lower()] = None
            return
        known = self._language.properties[kind]
        if renamed := words.RENAMED_PROPERTIES.get(kind):
            arguments = [Argument(renamed.get(name, name), value) for name, value in arguments]
        kept = []
        for argument in words.name_arguments(arguments, known, f"a property of {kind}"):
            if not words.is_wanted(kind, argument):
                self.dropped.add(f"{kind} {argument.name}")
                continue
            for inlined in self._inline(self._active, argument):
                meant, remark = as_meant(kind, inlined)
                kept.append(words.made_safe(kind, meant))
                if remark:
                    self._remark(remark)
        self._emit(f"{verb} {quote(target)} {join(kept)}".rstrip())

    def _set(self, command: str, arguments: list[Argument]) -> None:
        options = words.name_arguments(arguments, self._language.options, "an OpenDSS option")
        snapshot = True
        for name, value in options:
            if name in words.CIRCUIT_OPTIONS:
                self._emit(f"set {join(self._inline('', Argument(name, value)))}")
                if name == "defaultbasefrequency":
                    self._move_before_circuit(value)
            elif name == "datapath":
                self._change_folder(name, [Argument("", value)])
            elif name == "allowduplicates":
                self._duplicates_allowed = value[0].lower() in "yt"
            elif name in ("object", "element"):
                self._edit("select", [Argument("", value)])
            elif name == "year" and number(value) != 0:
                self._remark("load growth by `year` is not applied.")
            elif name == "mode":
                snapshot = value.lower().startswith("s")
                if series := _TIME_SERIES.get(value.lower()[:2]):
                    self.mode = series
                elif not snapshot:
                    self.dropped.add(f"set mode={value.lower()[:20]}")
            elif name != "year":
                self.dropped.add(f"set {name}")
        if command == "solve" and snapshot and self._solves < MAX_SOLVES:
            self._solves += 1
            self._emit("solve")

    def _move_before_circuit(self, frequency: str) -> None:
        """Elements keep the frequency that they were made with, and a source at another is dead.

        OpenDSS remembers this option, so such a model works for its author from the second run on.
        """
        earlier = [c for c in self.commands[:-1] if c.startswith(_SET_FREQUENCY)]
        before = earlier[-1].removeprefix(_SET_FREQUENCY) if earlier else _USUAL_HZ
        if self._defined and number(before) != number(frequency):
            for index, command in enumerate(self.commands):
                if command.startswith(_SET_FREQUENCY):
                    self.commands[index] = self.commands[-1]
            self.commands.insert(0, self.commands.pop())
            self.origins.insert(0, self.origins.pop())
            self._remark("the frequency is set late; it is taken to hold for the whole model.")

    def _clear(self, *_: object) -> None:
        kept = [i for i, c in enumerate(self.commands) if c.startswith(_SET_FREQUENCY)]
        self.commands = [self.commands[i] for i in kept]
        self.origins = [self.origins[i] for i in kept]
        self._defined.clear()
        self._opened.clear()
        self.places.clear()
        self.monitors.clear()
        self._inline = Inliner(self._folder)
        self._active, self._solves, self.mode = "", 0, None

    def _redirect(self, command: str, arguments: list[Argument]) -> None:
        self._include(self._file(arguments), stay=command == "compile")

    def _file(self, arguments: list[Argument]) -> Path:
        """Find the file that is named, even if its spaces were left without quotes."""
        if not arguments:
            raise StatementError("no file is named.", "Name one, or remove the line.")
        whole = " ".join(value for _, value in arguments)
        return self._folder.find(whole) or self._folder.require(arguments[0].value)

    def _change_folder(self, _: str, arguments: list[Argument]) -> None:
        found = self._folder.find(" ".join(value for _, value in arguments), folder=True)
        self._folder.current = found or self._folder.current

    def _var(self, _: str, arguments: list[Argument]) -> None:
        self._variables.update(arguments)

    def _buscoords(self, command: str, arguments: list[Argument]) -> None:
        try:
            file = self._file(arguments)
        except StatementError:
            self._remark("the file of coordinates is missing.")
        else:
            self._place(self._folder, file, latitude_first=command == "latlongcoords")

    def _place(self, folder: Folder, file: Path, latitude_first: bool) -> Places:
        places, unread = parse_coordinates(folder.read_text(file), latitude_first)
        self.places.update(places)
        for row in unread:
            self._remarks.setdefault("no coordinates could be read.", []).append((str(file), row))
        return places

    def _setbusxy(self, _: str, arguments: list[Argument]) -> None:
        given = dict(words.name_arguments(arguments, _PLACE, "an argument of setbusxy"))
        x, y = number(given.get("x", "0")), number(given.get("y", "0"))
        if x is None or y is None or "bus" not in given:
            raise StatementError("this is not a bus and two numbers.", "Write `bus=B x=1 y=2`.")
        self.places[given["bus"].lower()] = x, y


_SHUNT_CLASSES = ("load", "generator", "pvsystem", "storage")
_PLACE = Vocabulary(["bus", "x", "y"])
_HANDLERS: dict[str, Callable[[Reader, str, list[Argument]], None]] = {
    "new": Reader._new,
    **dict.fromkeys(("edit", "select"), Reader._edit),
    **dict.fromkeys(("more", "m", "~"), Reader._more),
    "batchedit": Reader._batchedit,
    **dict.fromkeys(("open", "close"), Reader._switch),
    **dict.fromkeys(("set", "solve"), Reader._set),
    **dict.fromkeys(("clear", "clearall"), Reader._clear),
    **dict.fromkeys(("redirect", "compile"), Reader._redirect),
    "cd": Reader._change_folder,
    "var": Reader._var,
    **dict.fromkeys(("buscoords", "latlongcoords"), Reader._buscoords),
    "setbusxy": Reader._setbusxy,
}
