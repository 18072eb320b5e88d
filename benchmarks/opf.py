"""Accuracy and speed of optimal power flow: `python benchmarks/opf.py`.

The IEEE feeders are read from the folder that GRIDLOOP_TEST_DATA names, and left out without it.
"""

import copy
import os
import time
from datetime import UTC, datetime
from functools import partial
from pathlib import Path

import numpy as np
from threadpoolctl import threadpool_limits

import gridloop
from gridloop_controller.opf.gradient import Gradient
from gridloop_controller.opf.linearised import tangent
from gridloop_controller.opf.problem import Feeder
from gridloop_controller.opf.socp import is_exact, relax
from gridloop_feeders.inputs.models import read_model
from gridloop_feeders.model.devices import Batteries
from gridloop_feeders.model.grid import Grid
from gridloop_feeders.model.timeline import Timeline
from gridloop_feeders.opendss.equipment import model_devices
from gridloop_feeders.opendss.extract import extract_network
from gridloop_feeders.powerflow.branchflow.loads import load_draws
from gridloop_feeders.powerflow.branchflow.model import branch_flow
from gridloop_feeders.powerflow.branchflow.sweep import BackwardForward, linear_flow

SCE_LOSS_KW = {
    ("sce47", 0.0): 330.645,
    ("sce47", 0.5): 181.822,
    ("sce56", 0.0): 84.264,
    ("sce56", 0.5): 25.051,
}
SCE_C1_MARGIN = {"sce47": 2.547, "sce56": 1.243}
IEEE = {  # master file, and the LPF's errors in Gan's Table 4.3: voltage in pu, flow in percent
    "IEEE 13": ("13Bus/IEEE13Nodeckt.dss", 4.5e-4, 3.1),
    "IEEE 34": ("34Bus/ieee34Mod1.dss", 1.0e-3, 4.2),
    "IEEE 37": ("37Bus/ieee37.dss", 2.0e-4, 1.5),
    "IEEE 123": ("123Bus/IEEE123Master.dss", 5.5e-4, 3.3),
}


def sce():
    print("SCE feeders: loss in kW (target: socp within 0.1%, the others 0.5%; C1 margin 1%)")
    for (name, pv), known_kw in SCE_LOSS_KW.items():
        socp, gradient, distributed = (
            gridloop.opf(name, method, pv=pv) for method in ("socp", "gradient", "distributed")
        )
        lossy = gridloop.opf(name, "distributed", pv=pv, packet_loss=0.3)
        print(
            f"  {name}, pv {pv}: known {known_kw}, socp {socp.loss_kw:.3f} "
            f"(cone gap {socp.cone_gap:.0e}), gradient {gradient.loss_kw:.3f}, distributed "
            f"{distributed.loss_kw:.3f} in {distributed.iterations} rounds, with 30% lost "
            f"{lossy.loss_kw:.3f} in {lossy.iterations}; "
            f"C1 margin {socp.c1_margin:.3f}, known {SCE_C1_MARGIN[name]}"
        )


def power_flows(folder):
    print("Sweep against OpenDSS (target 1e-4 pu), and the linear model against the sweep")
    for name, (master, gan_pu, gan_percent) in IEEE.items():
        network = extract_network(read_model(folder / master))
        model = branch_flow(network)
        sweep, loads = BackwardForward(model), load_draws(model, network.loads)
        flow = sweep.solve(loads)
        volts = model.network_voltage_v(flow.voltage)
        linear, power = linear_flow(model, loads, flow.voltage)
        true_pu = network.gauge.magnitude_pu(volts)
        error = network.gauge.magnitude_pu(model.network_voltage_v(linear)) - true_pu
        served = network.legs(network.loads.sites).plus
        true_power = (flow.voltage * sweep.branch_currents(flow).conj())[1:-1]
        sweep_pu = np.max(np.abs(volts - network.voltage_v) / network.node_base_v)
        flow_share = np.abs(power[1:-1] - true_power).max() / np.abs(true_power).max()
        print(
            f"  {name}: sweep {sweep_pu:.1e} pu; linear {np.abs(error[served]).max():.1e} pu, "
            f"since the last regulator {np.abs(since_regulator(model, error)[served]).max():.1e} "
            f"(Gan {gan_pu:.1e}); flow {flow_share:.1%} of the largest (Gan {gan_percent}%)"
        )


def since_regulator(model, error):
    """Return the part of each node's error that arises after its regulator."""
    network = model.network
    outputs = {network.elements[r.element].buses[r.winding] for r in network.regulators}
    inherited = np.zeros((len(model.buses), network.node_number.max() + 1))
    bus, number = model.node_bus[model.node], network.node_number
    for index, each in enumerate(model.buses[1:], start=1):
        inherited[index], nodes = inherited[each.parent], np.flatnonzero(bus == index)
        if network.node_bus[nodes[0]] in outputs:
            inherited[index, number[nodes]] = error[nodes]
    return error - inherited[bus, number]


def relaxations(folder):
    print("sdp against OpenDSS (target: within 0.5% where exact)")
    for name, (master, *_) in IEEE.items():
        found = gridloop.opf(folder / master, "sdp")
        print(
            f"  {name}, limits {found.limits_pu}: {found.status}, rank ratio "
            f"{found.rank_ratio:.0e}, loss {found.loss_kw:.3f} kW, "
            f"OpenDSS {found.plant.loss_kw:.3f} kW"
        )
    found = gridloop.opf("sce56", "sdp", source_pu=1.06)
    print(
        f"  sce56, full sun, source at 1.06 pu: {found.status}, rank ratio {found.rank_ratio:.2f}"
    )


def fastest(work, repeats):
    """Return the least CPU time of several tries, in ms, and the result."""
    times = []
    for _ in range(repeats):
        start = time.process_time()
        result = work()
        times.append(time.process_time() - start)
    return 1e3 * min(times), result


def speed(name):
    script = read_model(name)
    devices, moment = model_devices(script), Timeline(datetime.now(UTC), 1.0, 1)
    network = extract_network(script)
    grid = Grid(network, devices.sites, devices.inverters, Batteries.none(), (0.95, 1.05), moment)
    build_ms, feeder = fastest(lambda: Feeder.of(grid, free_capacitors=True).balanced(), 1)
    print(
        f"{name}: {len(network.bus_names)} buses, {len(devices.inverters)} inverters at half sun; "
        f"both methods share a model of {len(feeder.model.buses)} buses, built in {build_ms:.0f} ms"
    )

    def problem(load):
        return feeder.problem(feeder.loads(load), 0.5 * grid.inverters.kw)

    settled = Gradient(feeder.sweep)
    settled.solve(problem(1.0))
    each = 1 + np.random.default_rng(0).choice([-0.05, 0.05], len(network.loads.kw))
    for change, load in (("+5%", 1.05), ("-5%", 0.95), ("each ±5%", each)):
        # Only cvxpy's own work is timed on its side: one cone program, built sparse and solved.
        task = problem(load)
        terms = tangent(task, feeder.model.flat_voltage, task.controls.idle)
        convex_ms, convex = fastest(partial(relax, task, terms), 3)
        assert is_exact(convex)
        warm_ms, warm = fastest(lambda load=load: copy.copy(settled).solve(problem(load)), 20)
        cold_ms, cold = fastest(lambda load=load: Gradient(feeder.sweep).solve(problem(load)), 20)
        print(
            f"  load {change}: cvxpy {convex_ms:.0f} ms; warm {warm_ms:.2f} ms, "
            f"{convex_ms / warm_ms:.0f} times faster (target 70), "
            f"{warm.cost / convex.cost - 1:+.4%} (target 0.1%); cold {cold_ms:.2f} ms, "
            f"{convex_ms / cold_ms:.0f} times, {cold.cost / convex.cost - 1:+.4%}"
        )


if __name__ == "__main__":
    threadpool_limits(1)
    sce()
    if data := os.environ.get("GRIDLOOP_TEST_DATA"):
        power_flows(Path(data) / "data" / "feeders" / "ieee")
        relaxations(Path(data) / "data" / "feeders" / "ieee")
    speed("synthetic-balanced:2000")
    speed("synthetic-balanced:2000:1")
