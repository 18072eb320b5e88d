"""Small OpenDSS models, and a metered plant to estimate."""

from dataclasses import dataclass
from datetime import UTC, datetime

import numpy as np

from gridloop_controller.estimation.estimator import Estimator
from gridloop_controller.estimation.topology import TopologyWatch
from gridloop_feeders.inputs.models import read_model
from gridloop_feeders.model.devices import Batteries, Inverters, Sessions
from gridloop_feeders.model.grid import Grid
from gridloop_feeders.model.meters import Meters
from gridloop_feeders.model.timeline import Timeline
from gridloop_feeders.model.trace import Trace
from gridloop_feeders.opendss.extract import extract_network
from gridloop_feeders.plant.interface import Outside
from gridloop_feeders.plant.simulated import PlantSpec, SimulatedPlant
from gridloop_feeders.plant.truth import World

HEAD = "clear\nnew circuit.c basekv=12.47 bus1=a\nnew line.ab bus1=a bus2=b length=2 units=km\n"
LOAD = "new load.one bus1=b kv=12.47 kw=900 kvar=300\n"
BASES = "set voltagebases=[12.47 0.48 0.208]\ncalcvoltagebases\n"


def script_of(folder, text):
    (folder / "master.dss").write_text(text, encoding="utf-8")
    return read_model(folder / "master.dss")


def network_of(folder, text):
    return extract_network(script_of(folder, text))


def gauge_pu(network):
    return dict(zip(network.node_names, network.gauge.magnitude_pu(network.voltage_v), strict=True))


def restless_world(script, network, seed, steps, step_s=10.0, solar=1.0):
    """Each load wanders 30% about a common swing; a third have solar under fast clouds."""
    rng = np.random.default_rng(seed)
    loads = network.loads
    sunny = np.arange(0, len(loads.kw), 3)
    kw = 3 * solar * loads.kw[sunny]
    inverters = Inverters(tuple(f"pv{i}" for i in sunny), np.arange(len(sunny)), kw, 1.1 * kw)
    timeline = Timeline(datetime(2024, 6, 3, tzinfo=UTC), step_s, steps)
    sites = tuple(loads.sites[i] for i in sunny)
    grid = Grid(network, sites, inverters, Batteries.none(), (0.95, 1.05), timeline)
    time_s = np.arange(0, steps * step_s + 300, 300.0)
    common = 0.7 + 0.25 * np.sin(time_s / 2000 + seed)[:, None]
    own = np.maximum(1 + 0.3 * rng.standard_normal((len(time_s), len(loads.kw))), 0)
    sun_s = np.arange(0, steps * step_s + 100, 100.0)
    sun = Trace(sun_s, rng.uniform(0.2, 1, (len(sun_s), 1)))
    load = Trace(time_s, common * own, np.arange(len(loads.kw)))
    return World(script, grid, load, sun, Sessions.none())


@dataclass
class Observed:
    errors: np.ndarray  # (steps, served nodes)
    alarms: list  # at each step, text by key
    estimated: np.ndarray  # after the last step

    @property
    def rms_pu(self):
        return float(np.sqrt(np.mean(self.errors**2)))

    @property
    def keys(self):
        return set().union(*self.alarms)


def observe(world, settings, seed, events=()):
    """Run the OpenDSS plant, read it through the meters, and compare the estimate with it."""
    grid = world.grid
    meters = Meters(settings, grid, seed)
    observer = (TopologyWatch if settings.complete else Estimator)(grid, settings, seed)
    plant = SimulatedPlant(PlantSpec(world, events=events), read_loads=len(meters.load_meters) > 0)
    errors, alarms = [], []
    for step in range(grid.timeline.steps):
        reading = plant.step(step, Outside())
        if reading.converged:
            seen = observer.step(meters.read(reading.state, plant.conditions.noise_pu))
            errors.append((seen.voltage_pu - reading.state.voltage_pu)[grid.served])
        alarms.append({alarm.key: alarm.text for alarm in observer.status().alarms})
    plant.close()
    return Observed(np.array(errors), alarms, getattr(observer, "estimated", None))
