"""A plant and a voltage control in a closed loop, with nothing else between them."""

from collections import deque
from dataclasses import dataclass
from datetime import UTC, datetime
from functools import cache

import numpy as np

from gridloop_controller.engine.modes import build_voltage_control
from gridloop_controller.engine.settings import ControlSettings
from gridloop_feeders.inputs.models import read_model
from gridloop_feeders.model.devices import Batteries, Inverters, Sessions
from gridloop_feeders.model.grid import Grid
from gridloop_feeders.model.network import Site
from gridloop_feeders.model.signals import Setpoints
from gridloop_feeders.model.timeline import Timeline
from gridloop_feeders.model.trace import Trace
from gridloop_feeders.opendss.equipment import model_devices
from gridloop_feeders.opendss.extract import extract_network
from gridloop_feeders.opendss.script import Script
from gridloop_feeders.plant.interface import Outside
from gridloop_feeders.plant.simulated import PlantSpec, SimulatedPlant
from gridloop_feeders.plant.truth import World

_network = cache(extract_network)


def make_world(script, sites, inverters, sun=1.0, load=1.0, step_s=1.0):
    """`sun` is a multiplier, or one for each step."""
    timeline = Timeline(datetime(2025, 6, 1, 12, tzinfo=UTC), step_s, None)
    grid = Grid(_network(script), sites, inverters, Batteries.none(), (0.95, 1.05), timeline)
    sun = np.reshape(sun, (-1, 1)).astype(float)
    solar = Trace(step_s * np.arange(len(sun)), sun)
    return World(script, grid, Trace.constant(load), solar, Sessions.none())


def clouds(seed, steps):
    """A synthetic sun that moves between a quarter and full, in about ten steps."""
    levels = np.random.default_rng(seed).choice([0.25, 1.0], steps // 20 + 2)
    return np.convolve(np.repeat(levels, 20), np.ones(10) / 10, "valid")[:steps]


def sce56(**conditions):
    script = read_model("sce56")
    devices = model_devices(script)
    return make_world(script, devices.sites, devices.inverters, **conditions)


def rural(kw=900.0, connection="wye", source_pu=1.02, regulator_v=None, **conditions):
    """A synthetic line of four buses with `kw` of solar on each, in inverters 10% larger."""
    lines = [
        "clear",
        "set defaultbasefrequency=60",
        f"new circuit.rural basekv=12.47 pu={source_pu} bus1=s mvasc3=150 mvasc1=160",
        "new transformer.reg phases=3 buses=[s b0] kvs=[12.47 12.47] kvas=[9000 9000] xhl=0.01",
        "new linecode.c nphases=3 r1=0.4 x1=0.45 r0=0.8 x0=1.4 units=km",
    ]
    if regulator_v:
        lines.append(
            f"new regcontrol.reg transformer=reg winding=2 vreg={regulator_v} band=2 ptratio=60 "
            "ctprim=150 r=4 x=5 delay=15"
        )
    sites = []
    for n in range(1, 5):
        lines.append(f"new line.l{n} bus1=b{n - 1} bus2=b{n} linecode=c length=2.5 units=km")
        lines.append(f"new load.d{n} bus1=b{n} kv=12.47 kw=150 kvar=40")
        for phase in (1, 2, 3):
            if connection == "split-phase":
                house = f"h{n}{phase}"
                lines.append(
                    f"new transformer.{house} phases=1 windings=3 kvs=[7.2 0.12 0.12] "
                    f"buses=[b{n}.{phase} {house}.1.0 {house}.0.2] kvas=[500 500 500] "
                    "%rs=[0.3 0.6 0.6] xhl=2 xht=2 xlt=1.4"
                )
                sites.append(Site(house, (1, 2), 1, False, 0.24))
            elif connection == "delta":
                sites.append(Site(f"b{n}", (phase, phase % 3 + 1), 1, True, 12.47))
            else:
                sites.append(Site(f"b{n}", (phase, 0), 1, False, 7.2))
    lines += ["set voltagebases=[12.47 0.208]", "calcvoltagebases"]
    rating = np.full(12, kw / 3)
    inverters = Inverters(tuple(f"pv{i}" for i in range(12)), np.arange(12), rating, 1.1 * rating)
    return make_world(Script(tuple(lines)), tuple(sites), inverters, **conditions)


@dataclass
class History:
    measurements: list
    served: np.ndarray

    def __getattr__(self, name):
        return np.array([getattr(m, name) for m in self.measurements])

    @property
    def served_pu(self):
        return self.voltage_pu[:, self.served]

    @property
    def curtailed_kw(self):
        return self.available_kw + self.inverter_kw


class ClosedLoop:
    """With `remote`, the inverters take only kvar and kW, so their law runs through the link."""

    def __init__(self, world, mode, delay_steps=0, events=(), remote=False, **sections):
        self.grid, self.settings, self._remote = world.grid, ControlSettings(**sections), remote
        self.control = build_voltage_control(
            mode, world.grid, self.settings, delay_steps, remote=remote
        )
        self._plant = SimulatedPlant(PlantSpec(world, self.settings.ieee1547, events))
        self._every = self.settings.interval_steps(world.grid.timeline.step_s)
        self._sent, self.raised = None, {}
        self._link = deque([None] * (delay_steps + 1))
        self._step = 0

    def run(self, steps, meters=lambda measurement: measurement):
        """Go on for some steps. `meters` may spoil what the controller is shown."""
        seen, none = [], np.zeros(0)
        for step in range(self._step, self._step + steps):
            seen.append(self._plant.step(step, Outside(self._link.popleft())).state)
            if step % self._every == 0:
                answer = self.control.step(meters(seen[-1]))
                self._sent = Setpoints(step, np.inf, *answer, none, none.astype(int), none)
                self._sent.curves = None if self._remote else self.control.curves
            self._link.append(self._sent)
            if step % 10 == 0:
                self.raised |= {alarm.key: alarm.text for alarm in self.control.status().alarms}
        self._step += steps
        return History(seen, self.grid.served)

    def alarms(self):
        return [alarm.key for alarm in self.control.status().alarms]
