"""Feeders and problems for optimal power flow."""

from datetime import UTC, datetime
from functools import cache

import numpy as np

from gridloop_controller.opf.problem import Feeder
from gridloop_feeders.inputs.models import read_model
from gridloop_feeders.model.devices import Batteries, Inverters
from gridloop_feeders.model.grid import Grid
from gridloop_feeders.model.timeline import Timeline
from gridloop_feeders.opendss.equipment import model_devices
from gridloop_feeders.opendss.extract import extract_network
from gridloop_feeders.opendss.script import with_source_pu
from support.models import BASES, HEAD, LOAD

MOMENT = Timeline(datetime(2024, 6, 3, tzinfo=UTC), 1.0, 1)

# Delta and wye loads of four kinds on unequal phases, a lateral, a transformer, a regulator.
MIXED = """clear
new circuit.c basekv=12.47 bus1=a pu=1.01 mvasc3=300 mvasc1=300
new transformer.reg buses=[a r] kvs=[12.47 12.47] kvas=[9000 9000] xhl=0.1 %loadloss=0.01
new regcontrol.reg transformer=reg winding=2 vreg=122 band=2 ptratio=60
new linecode.wire nphases=3 units=km rmatrix=[0.3|0.1 0.31|0.09 0.1 0.3]
~ xmatrix=[0.65|0.3 0.62|0.24 0.27 0.64]
new line.rb bus1=r bus2=b linecode=wire length=3 units=km
new line.bc bus1=b bus2=c linecode=wire length=2 units=km
new line.bd bus1=b.2 bus2=d.2 phases=1 r1=0.8 x1=0.6 length=2 units=km
new transformer.t buses=[c e] conns=[delta wye] kvs=[12.47 0.48] kvas=[900 900] xhl=4
new load.b bus1=b.1 phases=1 kv=7.2 kw=500 kvar=220 model=5
new load.c bus1=c.1.3 phases=1 conn=delta kv=12.47 kw=600 kvar=300
new load.d bus1=d.2 phases=1 kv=7.2 kw=300 kvar=140 model=2
new load.e bus1=e kv=0.48 kw=500 kvar=250
new capacitor.c bus1=c kv=12.47 kvar=300 conn=delta
new pvsystem.c bus1=c.1.2 phases=1 conn=delta kv=12.47 pmpp=500 kva=550
new pvsystem.d bus1=d.2 phases=1 kv=7.2 pmpp=400 kva=440
new pvsystem.e bus1=e kv=0.48 pmpp=300 kva=330
set voltagebases=[12.47 0.48]
calcvoltagebases
"""
LOOP = (
    HEAD
    + "new line.bc bus1=b bus2=c length=1\nnew line.tie bus1=c bus2=a switch=yes\n"
    + LOAD
    + "new pvsystem.pv bus1=c kv=12.47 pmpp=200 kva=220\n"
    + BASES
)


def grid_of(script, limits_pu=(0.95, 1.05)):
    devices = model_devices(script)
    network = extract_network(script)
    return Grid(network, devices.sites, devices.inverters, Batteries.none(), limits_pu, MOMENT)


@cache
def bundled_grid(name, source_pu=1.0, limits_pu=(0.95, 1.05)):
    return grid_of(with_source_pu(read_model(name), source_pu), limits_pu)


def solar_at_every_load(network, share, limits_pu=(0.95, 1.05)):
    loads = network.loads
    inverters = Inverters(
        loads.names, np.arange(len(loads.kw)), share * loads.kw, 1.1 * share * loads.kw
    )
    return Grid(network, loads.sites, inverters, Batteries.none(), limits_pu, MOMENT)


def problem_of(grid, pv, load=1.0, objective="loss"):
    """Return the feeder, on the model that every method but `socp` can use, and its problem."""
    feeder = Feeder.of(grid, free_capacitors=True).simplest().grounded()
    return feeder, feeder.problem(feeder.loads(load), pv * grid.inverters.kw, objective)


def worst_excess(problem, voltage):
    return problem.band.excess(problem.band.read(voltage)).max()


def scenario_of(folder, model_text, limits_pu="[0.95, 1.05]", solar=""):
    """Write five minutes of a clear noon on this model, and return the scenario's path."""
    (folder / "master.dss").write_text(model_text, encoding="utf-8")
    (folder / "scenario.toml").write_text(
        f'format = 1\n[feeder]\nmodel = "master.dss"\nvoltage_limits_pu = {limits_pu}\n'
        '[time]\nstart = 2024-06-03T12:00:00Z\nduration = "5min"\nstep = "2s"\n'
        f'[solar]\n{solar}\n[solar.trace]\nsynthetic = "clear"\n',
        encoding="utf-8",
    )
    return folder / "scenario.toml"
