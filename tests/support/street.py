"""A synthetic street behind one transformer, and a loop that steps its plant and controller."""

import csv
from datetime import datetime, timedelta

import numpy as np
import tomli_w

from gridloop.scenario.build import build_case
from gridloop.scenario.check import read_scenario
from gridloop_controller.engine.engine import ControlSpec, Engine
from gridloop_feeders.plant.interface import Outside
from gridloop_feeders.plant.simulated import PlantSpec, SimulatedPlant

START = datetime.fromisoformat("2024-03-04T20:00:00+01:00")
HOMES_KW, MILL_KW = 10, 400
MODEL = f"""
New Circuit.street basekv=11 pu=1.02 bus1=head
New Line.main bus1=head bus2=tee length=1 units=km r1=0.3 x1=0.4 r0=0.6 x0=1.2
New Load.mill bus1=tee kv=11 kw={MILL_KW} pf=0.95
New Transformer.street phases=1 windings=2 xhl=2 %loadloss=1 buses=[tee.1 street.1]
~ kvs=[6.351 0.23] kvas=[100 100] normhkva={{rating}}
New Line.lane phases=1 bus1=street.1 bus2=lane.1 length=1 r1={{ohms}} r0={{ohms}} x1=0.001 x0=0.001
New Load.homes bus1=lane.1 phases=1 kv=0.23 kw={HOMES_KW} pf=1 vminpu=0.7
Set voltagebases=[11 0.3984]
Calcvoltagebases
"""
VALLEY = (1, 0.8, 0.5, 0.4, 0.5, 0.8, 1)  # hourly, through a run of six hours


def at(hours):
    return (START + timedelta(hours=hours)).isoformat()


def car(kwh=12, come=0.0, go=6.0, **more):
    row = {"at_load": "homes", "arrival": at(come), "departure": at(go), "energy_kwh": kwh}
    return row | {"max_kw": 7.2} | more


def battery(**more):
    return {"at_load": "mill", "kw": 100, "kwh": 200, "initial_kwh": 100} | more


def write_table(path, rows):
    with path.open("w", newline="") as file:
        writer = csv.DictWriter(file, list({key: 0 for row in rows for key in row}))
        writer.writeheader()
        writer.writerows(rows)
    return str(path)


def write_trace(path, hourly):
    rows = [{"time": at(hour), "value": value} for hour, value in enumerate(hourly)]
    return {"file": write_table(path, rows), "normalize": "none", "outside": "hold"}


def street(folder, cars=(), batteries=(), load=VALLEY, rating=100, ohms=0.001, keys=None):
    """Write the scenario, with an exact load forecast, and return a loop over it."""
    folder.mkdir(exist_ok=True)
    (folder / "street.dss").write_text(MODEL.format(rating=rating, ohms=ohms))
    trace = write_trace(folder / "load.csv", load)
    scenario = {
        "feeder": {"model": "street.dss"},
        "time": {"start": START, "duration": f"{len(load) - 1}h", "step": "2min"},
        "load": {"trace": trace, "forecast": trace},
        "control": {"voltage": "off", "plan": {"slot": "20min", "horizon": "6h"}},
    }
    for section, key, rows in (("ev", "sessions", cars), ("battery", "units", batteries)):
        if rows:
            named = [{"id": f"{section}{index}"} | row for index, row in enumerate(rows)]
            scenario[section] = {key: write_table(folder / f"{key}.csv", named)}
    (folder / "scenario.toml").write_text(tomli_w.dumps(scenario))
    return loop_over(folder / "scenario.toml", keys)


def loop_over(path, keys=None):
    return Loop(build_case(read_scenario(path, keys), path))


class Loop:
    def __init__(self, case):
        self.case, self.grid = case, case.world.grid
        self.plant = SimulatedPlant(PlantSpec(case.world))
        self.restart()
        self.states, self.loads, self.alarms, self._setpoints = [], [], {}, None

    @property
    def control(self):
        return self.engine.loads.control

    def restart(self):
        settings, foresight = self.case.scenario.control, self.case.foresight
        self.engine = Engine(ControlSpec(self.grid, settings, foresight=foresight))

    def step(self, answer=True):
        reading = self.plant.step(len(self.states), Outside(self._setpoints))
        self.states.append(reading.state)
        self.loads.append(reading.load)
        if answer:
            self._setpoints = self.engine.step(reading.state) or self._setpoints
            self.alarms |= {alarm.key: alarm.text for alarm in self.control.status().alarms}

    def run(self, hours=np.inf, may_fail=False):
        timeline = self.grid.timeline
        while len(self.states) < min(timeline.steps, hours * 3600 / timeline.step_s):
            self.step()
            assert may_fail or not any(cycle.failure for cycle in self.engine.cycles), (
                self.engine.cycles[0].failure
            )
        return self

    def series(self, field):
        """Return a field of the measurements at every step, summed over devices."""
        return np.array([np.sum(getattr(state, field)) for state in self.states])

    @property
    def street_kw(self):
        return HOMES_KW * np.array(self.loads) + self.series("car_kw")

    @property
    def delivered_kwh(self):
        """Each car's energy, in the order in which the cars were given."""
        sessions = self.case.world.sessions
        kwh = np.zeros(len(sessions))
        for state in self.states:
            kwh[state.cars.charger] += state.car_kw * self.grid.timeline.step_s / 3600
        return kwh[np.argsort([int(name[2:]) for name in sessions.ids])]
