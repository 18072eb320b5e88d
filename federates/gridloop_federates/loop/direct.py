"""Plants and controllers in one process, with no brokers between them."""

import time
from collections.abc import Callable, Iterator
from concurrent.futures import Future
from contextlib import ExitStack, closing, contextmanager
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

from gridloop_controller.base.planning import InlineWorker, Worker
from gridloop_controller.engine.engine import Engine
from gridloop_controller.engine.substation_member import Report
from gridloop_federates.loop.feeder_loop import FeederLoop, FeederSpec
from gridloop_federates.loop.specs import ControllerSpec
from gridloop_federates.loop.stepping import Driver
from gridloop_federates.loop.substation_rounds import SubstationRounds
from gridloop_federates.loop.user_controller import user_voltage_control
from gridloop_federates.messages import command_log
from gridloop_federates.processes.planner_process import ProcessWorker
from gridloop_federates.state.forecasts import KeptForecasts
from gridloop_feeders.model.signals import Measurement, Setpoints


@dataclass
class DirectLoop(Driver):
    """A feeder with its controller in the same process."""

    feeder: FeederLoop
    engine: Engine
    forecasts: KeptForecasts
    log: Callable[[Measurement], None] | None = None

    def deliver(self, measurement: Measurement | None) -> None:
        if measurement is not None:
            self.answer(measurement)

    def answer(self, measurement: Measurement) -> Setpoints | None:
        """Hand a measurement to the controller, and its setpoints and events to the feeder."""
        if self.feeder.equipment is not None:
            self.engine.hear_alarms(self.feeder.equipment.alarms)
        if self.feeder.kept is not None and self.engine.latest is None:
            self.engine.latest = measurement
            command_log.obey_again(self.engine, self.feeder.kept.restored)
        setpoints = self.engine.step(measurement)
        self.feeder.answer(measurement.step, setpoints, time.perf_counter())
        self.forecasts.follow(self.engine)
        while self.engine.events:
            self.feeder.log(self.engine.events.pop(0))
        if self.log is not None:
            self.log(measurement)
        if self.feeder.pace.lockstep:
            self.feeder.record.take_turn()
        return setpoints


class LocalSubstation:
    """The coordinator, for feeders that take their steps in turn in this process."""

    def __init__(self, rounds: SubstationRounds) -> None:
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
def direct_loop(
    feeder_spec: FeederSpec,
    spec: ControllerSpec,
    folder: Path,
    tell: Callable[[str], None],
    substation: Worker | None = None,
    paced: bool = False,
    state_folder: Path | None = None,
) -> Iterator[DirectLoop]:
    """Make a plant and its controller, and close the record however the block ends."""
    control = spec.control
    workers = partial(ProcessWorker, background=True) if paced else InlineWorker
    own = user_voltage_control(control.grid, control.settings)
    with ExitStack() as stack:
        kept = stack.enter_context(
            closing(KeptForecasts(state_folder, control, spec.run, folder, tell))
        )
        engine = stack.enter_context(closing(Engine(kept.control, workers, own, substation)))
        log = stack.enter_context(spec.influx_log(folder, tell))
        feeder = stack.enter_context(FeederLoop(feeder_spec, folder))
        feeder.logging_inputs = substation is not None
        yield DirectLoop(feeder, engine, kept, log.add if log else None)
