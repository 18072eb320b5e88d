"""How far sampled steps of a run were from the convex bound on loss plus curtailment."""

import numpy as np
import pyarrow as pa

from gridloop.reporting.digest import Digest, FeederDigest
from gridloop.reporting.tables import ReportTable
from gridloop.reporting.wording import UNKNOWN, clock, number
from gridloop_federates.record.reader import cars, matrix
from gridloop_feeders.base.errors import InputError
from gridloop_feeders.model.devices import Plugged
from gridloop_feeders.model.signals import Measurement
from gridloop_feeders.plant.truth import World

SAMPLES = 4
QUICK_NODES = 200  # over all the feeders of a report: beyond this, the solves take too long


def is_quick(runs: list[Digest]) -> bool:
    layouts = [feeder.record.layout for run in runs for feeder in run.feeders]
    some_inverters = any(layout.inverters.ids for layout in layouts)
    return some_inverters and sum(len(layout.nodes) for layout in layouts) <= QUICK_NODES


def distance_from_bound(run: Digest) -> ReportTable:
    rows, notes = [], []
    for feeder in run.feeders:
        found, reasons = _sample(feeder)
        rows += found
        notes += [feeder.qualified(reason) for reason in dict.fromkeys(reasons)]
    head = ["Time", "Loss, kW", "Curtailed, kW", "Bound, kW", "Distance, kW", "Relaxation"]
    return ReportTable(head, rows, " ".join(notes))


def _sample(feeder: FeederDigest) -> tuple[list[list[str]], list[str]]:
    from gridloop.scenario.build import build_case
    from gridloop.scenario.check import read_scenario
    from gridloop_controller.opf.bound import bound_gap

    record, rows, reasons = feeder.record, [], []
    if feeder.last_step < 0:
        return [], ["No step was recorded."]
    try:  # only the case is built, so a control class that came with the record is never run
        world = build_case(read_scenario(record.scenario_path), record.scenario_path).world
    except InputError:
        return [], ["The record's copy of its inputs cannot be read, so there is no bound."]
    wanted = (np.arange(SAMPLES) + 0.5) / SAMPLES * feeder.last_step
    sampled = {(row := record.row(round(step)))["step"][0].as_py(): row for step in wanted}
    for step, row in sampled.items():
        gap = bound_gap(world.grid, _measurement(row, world))
        time = feeder.qualified(clock(record.layout, step * record.layout.step_s))
        powers = (gap.loss_kw, gap.curtailed_kw, gap.bound_kw, gap.gap_kw)
        method = (
            f"{gap.method.upper()}, {'exact' if gap.exact else 'not exact'}"
            if gap.method
            else UNKNOWN
        )
        rows.append([time, *(number(kw, 2) for kw in powers), method])
        reasons += [gap.reason] if gap.reason else []
    return (rows if len(reasons) < len(rows) else []), reasons


def _measurement(row: pa.RecordBatch, world: World) -> Measurement:
    """Rebuild a measurement from the record, which lacks only what the bound does not read."""
    kept = ("voltage_pu", "taps", "capacitors", "available_kw", "inverter_kw", "inverter_kvar")
    vectors = {
        name: matrix(row, name)[0].astype(float) for name in (*kept, "battery_kw", "battery_kwh")
    }
    (_, charger, car_kw), sessions, grid = cars(row), world.sessions, world.grid
    stated = ("site", "arrival_s", "departure_s", "energy_kwh", "max_kw", "min_kw")
    step = row["step"][0].as_py()
    return Measurement(
        step=step,
        time_s=step * grid.timeline.step_s,
        head_kw=row["head_kw"][0].as_py(),
        head_kvar=row["head_kvar"][0].as_py(),
        site_pu=np.full(len(grid.sites), np.nan),
        load_kw=np.zeros(0),
        load_kvar=np.zeros(0),
        inverter_online=np.ones(len(grid.inverters)),
        battery_online=np.ones(len(grid.batteries)),
        cars=Plugged(charger, *(getattr(sessions, name)[charger] for name in stated)),
        car_kw=car_kw.astype(float),
        car_remaining_kwh=np.full(len(charger), np.nan),
        car_online=np.ones(len(charger)),
        **vectors,
    )
