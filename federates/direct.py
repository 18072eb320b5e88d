"""Plant and controller in one process, with no brokers between them."""

import time
from collections.abc import Callable
from typing import Any

from gridloop.controller.engine import Engine
from gridloop.federates.station import Station
from gridloop.feeders.signals import Measurement, Setpoints

Watcher = Callable[[Measurement], None]


def answer(station: Station, engine: Engine, measurement: Measurement) -> Setpoints:
    """Hand a measurement to the controller, and its setpoints and events to the feeder."""
    setpoints = engine.step(measurement)
    station.answer(setpoints, time.monotonic())
    while engine.events:
        station.log(engine.events.pop(0))
    return setpoints


def keep_pace(station: Station) -> None:
    if not station.pace.lockstep:
        time.sleep(max(station.pace.due(station.next_step) - time.monotonic(), 0))


def run_direct(station: Station, engine: Engine, watch: Watcher | None = None) -> dict[str, Any]:
    """Take every step and return the summary. `watch` is shown each measurement."""

    def loop() -> None:
        while not station.done:
            keep_pace(station)
            measurement = station.step(station.incoming())
            if measurement is not None:
                answer(station, engine, measurement)
                if watch is not None:
                    watch(measurement)

    return station.run(loop)
