"""Fills in the voltages that no meter reads, and replaces readings that cannot be right."""

from dataclasses import replace

import numpy as np

from gridloop_controller.base.interfaces import Status
from gridloop_controller.estimation.readings import HEAD, MeterValues
from gridloop_controller.estimation.topology import TopologyWatch, window_steps
from gridloop_controller.estimation.tracker import StateTracker
from gridloop_controller.estimation.wls import Fit
from gridloop_feeders.base.arrays import Mask
from gridloop_feeders.model.grid import Grid
from gridloop_feeders.model.meters import MeterSettings
from gridloop_feeders.model.signals import Alarm, Measurement

# A reading is replaced at once, but its meter is blamed only after this many windows: by then an
# operated switch would have been found instead.
BLAME_WINDOWS = 4
MAX_ALARMS = 5  # more meters than this have one cause, and share one alarm


class Estimator:
    """Weighted least-squares state estimation. It watches the topology too, unless told not to."""

    def __init__(self, grid: Grid, settings: MeterSettings, seed: int) -> None:
        self._tracker = tracker = StateTracker(grid, settings, seed)
        self._readings = tracker.readings
        watches = settings.watches_topology
        self._watch = TopologyWatch(grid, settings, seed, tracker) if watches else None
        self._patience = BLAME_WINDOWS * window_steps(settings, grid)
        self._strikes = np.zeros(len(self._readings.rows), np.intp)
        self._blamed = np.zeros(len(self._readings.rows), bool)
        self._error_pu = np.zeros(len(self._readings.rows))
        self.estimated: Mask = ~self._readings.metered  # nodes that the last step did not read

    def step(self, measurement: Measurement) -> Measurement:
        """Return the measurement with a voltage at every node and site."""
        snapshot = self._readings.snapshot(measurement)
        if self._watch is not None:
            measurement = self._watch.step(measurement)
        values, fit = self._tracker.update(snapshot, measurement.time_s)
        self._count_strikes(snapshot, fit)
        # A reading of no voltage may be an outage, so it stands unless it is a lone, lasting one.
        lone = fit.dark[self._blamed[fit.dark]] if len(fit.dark) == 1 else fit.dark[:0]
        doubted = np.append(fit.rejected, fit.dark)
        self._error_pu[doubted] = snapshot.values[doubted] - values[self._readings.rows[doubted]]
        read = np.concatenate((measurement.voltage_pu, measurement.site_pu))
        read[self._readings.rows[np.append(fit.rejected, lone)]] = np.nan
        missing, nodes = np.isnan(read), len(self.estimated)
        filled = np.where(missing, np.maximum(values[:-HEAD], 0), read)
        self.estimated = missing[:nodes]
        head = np.array([measurement.head_kw, measurement.head_kvar])
        head_kw, head_kvar = np.where(np.isnan(head), values[-HEAD:], head).tolist()
        return replace(
            measurement,
            voltage_pu=filled[:nodes],
            site_pu=filled[nodes:],
            head_kw=head_kw,
            head_kvar=head_kvar,
        )

    def status(self) -> Status:
        blamed = np.flatnonzero(self._blamed).tolist()
        alarms = [self._alarm(reading) for reading in blamed[: MAX_ALARMS + 1]]
        if len(alarms) > MAX_ALARMS:
            text = (
                f"{len(blamed)} voltage readings, such as that from "
                f"{self._readings.name(blamed[0])}, do not fit the model. Look for an outage."
            )
            alarms = [Alarm("meters", text)]
        figures = {"estimated_nodes": float(self.estimated.sum()), "rejected_meters": len(blamed)}
        return Status((*alarms, *(self._watch.status().alarms if self._watch else ())), figures)

    def _count_strikes(self, snapshot: MeterValues, fit: Fit) -> None:
        """A sound reading undoes two strikes, so that a burst of noise blames no one."""
        change = np.where(np.isfinite(snapshot.values), -2, 0)
        change[fit.rejected] = change[fit.dark] = 1
        self._strikes = np.minimum(np.maximum(self._strikes + change, 0), self._patience)
        self._blamed = (self._strikes == self._patience) | (self._blamed & (self._strikes > 0))

    def _alarm(self, reading: int) -> Alarm:
        name = self._readings.name(reading)
        advice = "the meter and its supply" if self._error_pu[reading] < -0.5 else "the meter"
        return Alarm(
            f"meter:{name.partition(' ')[2]}",
            f"The voltage from {name} is rejected: it is {self._error_pu[reading]:+.3f} pu from "
            f"what the other meters imply. Check {advice}.",
        )
