"""Copies a case and all of its inputs into one folder, from which it can be built again."""

import shutil
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import msgspec
import numpy as np
import pyarrow as pa
import pyarrow.parquet
import tomli_w

from gridloop.scenario.build import trace_use
from gridloop.scenario.case import Case
from gridloop.scenario.user_files import class_file, user_files
from gridloop.scenario.write import to_document
from gridloop_federates.state.settings import StateSettings
from gridloop_feeders.base.sections import Duration
from gridloop_feeders.bundled import is_bundled
from gridloop_feeders.inputs.settings import TraceSettings
from gridloop_feeders.inputs.times.stamps import SECOND_US
from gridloop_feeders.inputs.times.zones import micros
from gridloop_feeders.inputs.traces import load_trace
from gridloop_feeders.model.trace import Trace

CUT_ABOVE_BYTES = 5_000_000
_SECRET_FILES = ("key_file", "cert_file")  # a certificate's file often holds its key as well
_USER_CLASS = "controller"  # the folder of a user's class and its modules, which keep their names
_OWN_MODEL = "control-model.dss"
_ANY_GAP = Duration(100 * 365 * 86400)


def write_bundle(case: Case, folder: Path) -> Path:
    """Write `scenario.toml` and its files into `folder`, and return the path of the former."""
    folder.mkdir(parents=True, exist_ok=True)
    scenario, replace = case.scenario, msgspec.structs.replace
    scenario = replace(scenario, state=StateSettings())  # that belongs to the site, not to one run
    if not is_bundled(scenario.feeder.model):  # a bundled name keeps its "synthetic" label
        (folder / "feeder.dss").write_text(case.world.script.text(), "utf-8")
        feeder = replace(scenario.feeder, model="feeder.dss", coordinates=None)
        scenario = replace(scenario, feeder=feeder)
    if case.own_model is not None and not is_bundled(scenario.control.model):
        (folder / _OWN_MODEL).write_text(case.own_model[0].text(), "utf-8")
        scenario = replace(scenario, control=replace(scenario.control, model=_OWN_MODEL))
    copier = _Copier(case, folder)
    if (source := class_file(scenario.control)) is not None:
        for file in user_files(scenario.control):
            target = folder / _USER_CLASS / file.relative_to(source.parent)
            if file == source or not _may_hold_key(file):
                target.parent.mkdir(parents=True, exist_ok=True)
                shutil.copyfile(file, target)
        named = f"{_USER_CLASS}/{source.name}:{scenario.control.voltage.rpartition(':')[2]}"
        scenario = replace(scenario, control=replace(scenario.control, voltage=named))
    path = folder / "scenario.toml"
    path.write_text(tomli_w.dumps(to_document(copier.moved(scenario, ""))), "utf-8")
    return path


def without_credentials(url: str) -> str:
    """Return a URL with no user, password, query or fragment."""
    scheme, slashes, rest = url.partition("://") if "://" in url else ("", "", url)
    return scheme + slashes + rest.rpartition("@")[2].partition("?")[0].partition("#")[0]


@dataclass
class _Copier:
    case: Case
    folder: Path
    names: dict[object, str] = field(default_factory=dict)

    def moved(self, value: Any, key: str) -> Any:
        """Return a setting that points at the copies of its files, and holds no secret."""
        if isinstance(value, TraceSettings) and (cut := self._cut(value, key)):
            return cut
        if isinstance(value, msgspec.Struct):
            fields = msgspec.structs.asdict(value).items()
            return type(value)(**{n: self.moved(v, f"{key}.{n}".lstrip(".")) for n, v in fields})
        if isinstance(value, Path):
            secret = key.endswith(_SECRET_FILES) or (key.endswith("_file") and _may_hold_key(value))
            return None if secret else Path(self.file(value))
        if isinstance(value, str) and (key.endswith("url") or ("://" in value and "@" in value)):
            return without_credentials(value)
        if isinstance(value, dict):
            return {name: self.moved(item, f"{key}.{name}") for name, item in value.items()}
        if isinstance(value, list | tuple):
            return type(value)(self.moved(item, key) for item in value)
        return value

    def file(self, path: Path) -> str:
        if path not in self.names:
            target = self.folder / self._claim(path, path.name)
            if not (target.exists() and target.samefile(path)):
                shutil.copyfile(path, target)
        return self.names[path]

    def _claim(self, owner: object, wanted: str) -> str:
        """Return a file name that is free here, on any system."""
        taken = {
            name.lower()
            for name in (
                *self.names.values(),
                "scenario.toml",
                "feeder.dss",
                _OWN_MODEL,
                _USER_CLASS,
            )
        }
        name = "".join(c if c.isalnum() or c in "._-" else "_" for c in wanted)[-100:]
        while name.lower() in taken:
            name = f"{len(taken)}_{name}"
        self.names[owner] = name
        return name

    def _cut(self, settings: TraceSettings, key: str) -> TraceSettings | None:
        """Write the part of a large recording that the run uses, as finished multipliers."""
        if settings.file is None or settings.file.stat().st_size <= CUT_ABOVE_BYTES:
            return None
        trace, names = self._unscaled(settings, key)
        if trace.period_s is not None:
            return None
        start_us = micros(self.case.scenario.time.start)
        time_us = np.rint(trace.time_s * SECOND_US).astype(np.int64) + start_us
        columns = {f"v{index}": values for index, values in enumerate(trace.values.T)}
        table = pa.table({"time": pa.array(time_us, pa.timestamp("us", "UTC")), **columns})
        name = self._claim(key, f"{key}.parquet")
        pyarrow.parquet.write_table(table, self.folder / name, compression="zstd")
        pairs = () if trace.column_of is None else zip(names, trace.column_of, strict=True)
        mapping: dict[str, str | int] = {device: f"v{column}" for device, column in pairs}
        return type(settings)(
            file=Path(name),
            column=None if mapping else "v0",
            columns=mapping or None,
            cumulative=False,
            interpolate="hold" if trace.held else None,
            normalize="none",
            missing_codes=False,
            max_gap=_ANY_GAP,
            outside="hold" if settings.outside == "repeat" else settings.outside,
        )

    def _unscaled(self, settings: TraceSettings, key: str) -> tuple[Trace, tuple[str, ...]]:
        """Return the trace at `key` before `load.scale`, and the names of what it drives."""
        case, grid = self.case, self.case.world.grid
        loads, solar = grid.network.loads, key.startswith("solar")
        names, kw = (grid.inverters.ids, grid.inverters.kw) if solar else (loads.names, loads.kw)
        trace = {
            "load.trace": case.world.load,
            "load.forecast": case.foresight.load,
            "load.target": case.foresight.target_kw,
            "solar.trace": case.world.solar,
            "solar.forecast": case.foresight.solar,
        }[key]
        if key in ("load.trace", "load.forecast") and case.scenario.load.scale != 1:
            trace, _ = load_trace(settings, trace_use(case.scenario, key, grid.timeline, names, kw))
        assert trace is not None
        return trace, names


def _may_hold_key(path: Path) -> bool:
    try:
        with path.open("rb") as file:
            return b"PRIVATE KEY" in file.read(CUT_ABOVE_BYTES)
    except OSError:
        return True
