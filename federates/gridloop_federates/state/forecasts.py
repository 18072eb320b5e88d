"""What the forecasts have learned, from one run to the next."""

from collections.abc import Callable
from contextlib import suppress
from datetime import datetime
from pathlib import Path
from typing import Annotated

import msgspec
import numpy as np

from gridloop_controller.base.interfaces import Learned
from gridloop_controller.engine.engine import ControlSpec, Engine
from gridloop_controller.forecast.history import History
from gridloop_federates.state.store import StateStore
from gridloop_feeders.base.arrays import Matrix
from gridloop_feeders.base.errors import InputError, problem

_NAME = "forecasts"
IN_RECORD = "learned.json"
_SAME_FEEDER = 0.25  # a model whose load differs by a greater share is taken for another feeder

_Number = Annotated[float, msgspec.Meta(ge=-1e12, le=1e12)]
_Amount = Annotated[float, msgspec.Meta(ge=0, le=1e12)]


class _Kept(msgspec.Struct, frozen=True):
    """The rows of `Learned`, with times in seconds after `start`."""

    start: Annotated[datetime, msgspec.Meta(tz=True)]
    run: str
    nominal_kw: float
    load_kw: list[tuple[_Number, _Number]]
    solar_kw: list[tuple[_Number, _Number]]
    sessions: list[tuple[_Number, _Number, _Amount]]
    watched_s: list[tuple[_Number, _Number]]

    def learned(self, start: datetime, before_s: float = np.inf) -> Learned:
        """Return it in the times of a run with this start, less anything from its future."""
        shift_s = (self.start - start).total_seconds()

        def rows(kept: object, width: int) -> Matrix:
            table = np.array(kept, dtype=float).reshape(-1, width)
            table[:, 0] += shift_s
            return table[table[:, 0] < before_s]

        watched_s = rows(self.watched_s, 2)
        watched_s[:, 1] = np.minimum(watched_s[:, 1] + shift_s, before_s)
        return Learned(
            load_kw=rows(self.load_kw, 2),
            solar_kw=rows(self.solar_kw, 2),
            sessions=rows(self.sessions, 3),
            watched_s=watched_s,
        )


class KeptForecasts:
    """The controller's side of the state. Build its engine from `control`."""

    def __init__(
        self,
        folder: Path | None,
        control: ControlSpec,
        run: str,
        record: Path,
        tell: Callable[[str], None],
    ) -> None:
        self._tell = tell
        self._store, self._run, self.control = StateStore(folder), run, control
        self._start = control.grid.timeline.start
        self._nominal_kw = float(control.grid.network.loads.kw.sum())
        self._news: list[str] = []
        self._history: History | None = None
        if folder is not None:
            learned = self._restore(record)
            self._history, self.control = History(learned), control.knowing(learned)

    def follow(self, engine: Engine) -> None:
        """Call after each step."""
        if self._history is None or engine.latest is None:
            return
        if self._history.observe(engine.latest):
            engine.remember(learned := self._history.learned())
            self._store.write(_NAME, self._kept(learned))
        problems = self._store.take_problems()
        if self._news or problems:
            for kind, texts in (("state", self._news), ("state_problem", problems)):
                for text in texts:
                    engine.note(kind, text)
            self._tell("\n".join(f"{text}." for text in self._news + problems))
            self._news = []

    def close(self) -> None:
        if self._history is not None and len((learned := self._history.learned()).watched_s):
            self._store.write(_NAME, self._kept(learned))
        self._store.close()

    def _restore(self, record: Path) -> Learned:
        if (kept := self._store.read(_NAME, _Kept)) is None:
            return Learned()
        if abs(kept.nominal_kw - self._nominal_kw) > _SAME_FEEDER * self._nominal_kw:
            self._news.append(
                f"The forecasts start afresh: they were learned on a model with "
                f"{kept.nominal_kw:,.0f} kW of load, and this one has {self._nominal_kw:,.0f} kW"
            )
            return Learned()
        if kept.run == self._run:  # only the controller has been restarted
            return kept.learned(self._start)
        learned = kept.learned(self._start, before_s=0)
        hours = np.diff(learned.watched_s).sum() / 3600
        self._news.append(
            f"The forecasts go on from {hours:,.1f} h and {len(learned.sessions):,} session(s) "
            "of earlier runs"
        )
        with suppress(OSError):  # a record that cannot be written fails the run by itself
            (record / IN_RECORD).write_bytes(msgspec.json.encode(self._kept(learned)))
        return learned

    def _kept(self, learned: Learned) -> _Kept:
        return _Kept(
            start=self._start,
            run=self._run,
            nominal_kw=self._nominal_kw,
            load_kw=learned.load_kw.tolist(),
            solar_kw=learned.solar_kw.tolist(),
            sessions=learned.sessions.tolist(),
            watched_s=learned.watched_s.tolist(),
        )


def as_recorded(control: ControlSpec, record: Path) -> ControlSpec:
    """Return the controller with what the recorded run had learned before its first step."""
    path = record / IN_RECORD
    if not path.exists():
        return control
    try:
        kept = msgspec.json.decode(path.read_bytes(), type=_Kept)
    except (OSError, ValueError) as error:
        remedy = "Restore it from a copy, or move it away to replay without what was learned."
        raise InputError(problem(path, None, f"the file is damaged ({error}).", remedy)) from None
    return control.knowing(kept.learned(control.grid.timeline.start, before_s=0))
