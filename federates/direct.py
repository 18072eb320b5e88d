"""Plants and controllers in one process, with no brokers between them."""

import time
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future
from contextlib import ExitStack, closing, contextmanager
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

from gridloop.controller.engine import Engine
from gridloop.controller.membership import Report
from gridloop.controller.planning import InlineWorker, Worker
from gridloop.federates.influx.log import influx_log
from gridloop.federates.own_control import own_voltage_control
from gridloop.federates.planner_process import ProcessWorker
from gridloop.federates.rounds import Rounds
from gridloop.federates.station import Station, StationSpec
from gridloop.federates.wiring import ControllerSpec
from gridloop.feeders.signals import Measurement, Setpoints


@dataclass(frozen=True)
class Pair:
    station: Station
    engine: Engine
    log: Callable[[Measurement], None] | None = None

    def answer(self, measurement: Measurement) -> Setpoints:
        """Hand a measurement to the controller, and its setpoints and events to the feeder."""
        setpoints = self.engine.step(measurement)
        self.station.answer(setpoints, time.monotonic())
        while self.engine.events:
            self.station.log(self.engine.events.pop(0))
        if self.log is not None:
            self.log(measurement)
        if self.station.pace.lockstep:
            self.station.record.take_turn()
        return setpoints


class LocalSubstation:
    """The coordinator, for feeders that take their steps in turn in this process."""

    def __init__(self, rounds: Rounds) -> None:
        self._rounds = rounds
        self._waiting: dict[str, Future[Any]] = {}

    def line(self, name: str) -> Worker:
        return InlineLine(partial(self._submit, name))

    def settle(self) -> None:
        while self._rounds.open:
            for name, _, guidance in self._rounds.settle():
                self._waiting.pop(name).set_result(guidance)

    def _submit(self, name: str, report: Report) -> Future[Any]:
        self._rounds.open[name], self._waiting[name] = report, Future()
        return self._waiting[name]


@dataclass(frozen=True)
class InlineLine:
    ask: Callable[[Report], Future[Any]]

    def submit(self, request: Report) -> Future[Any]:
        return self.ask(request)

    def close(self) -> None:
        pass


@contextmanager
def paired(
    station_spec: StationSpec,
    spec: ControllerSpec,
    folder: Path,
    tell: Callable[[str], None],
    substation: Worker | None = None,
    paced: bool = False,
) -> Iterator[Pair]:
    """Make a plant and its controller, and close the record however the block ends."""
    control = spec.control
    workers = partial(ProcessWorker, background=True) if paced else InlineWorker
    own = own_voltage_control(control.grid, control.settings)
    with ExitStack() as stack:
        engine = stack.enter_context(closing(Engine(control, workers, own, substation)))
        log = stack.enter_context(influx_log(spec, folder, tell))
        station = stack.enter_context(Station(station_spec, folder))
        station.taping = substation is not None
        yield Pair(station, engine, log.add if log else None)


def keep_pace(station: Station) -> None:
    if not station.pace.lockstep:
        time.sleep(max(station.pace.due(station.next_step) - time.monotonic(), 0))


def run_direct(pairs: Sequence[Pair], substation: LocalSubstation | None = None) -> None:
    for pair in pairs:
        pair.station.start_clock()
    while not pairs[0].station.done:
        for pair in pairs:
            station = pair.station
            keep_pace(station)
            if (measurement := station.step(station.incoming())) is not None:
                pair.answer(measurement)
        if substation is not None:
            substation.settle()
