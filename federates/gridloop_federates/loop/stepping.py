"""The one loop that takes steps: direct, through the brokers, and in replay."""

import time
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence

from gridloop_federates.loop.feeder_loop import FeederLoop
from gridloop_feeders.model.signals import Measurement
from gridloop_feeders.plant.interface import Outside


class Driver(ABC):
    """What stands on the far side of a feeder: it supplies each step, and takes its result."""

    feeder: FeederLoop

    def wait_until_due(self) -> None:
        pace = self.feeder.pace
        if not pace.lockstep:
            time.sleep(max(pace.due(self.feeder.next_step) - time.perf_counter(), 0))

    def incoming(self) -> Outside:
        """Return all that reaches the plant at the next step."""
        return self.feeder.incoming()

    @abstractmethod
    def deliver(self, measurement: Measurement | None) -> None:
        """Pass on what the meters read. It is None when the controller is to hear nothing."""


def run_steps(drivers: Sequence[Driver], after_each: Callable[[], None] = lambda: None) -> None:
    """Step these feeders in turn until their end, calling `after_each` when all have stepped."""
    for driver in drivers:
        driver.feeder.start_clock()
    while not drivers[0].feeder.done:
        for driver in drivers:
            driver.wait_until_due()
            driver.deliver(driver.feeder.step(driver.incoming()))
        after_each()
