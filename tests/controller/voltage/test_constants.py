"""Each tuning constant of coordinated control buys something, on a trial that stresses it."""

from dataclasses import replace
from functools import cache
from types import SimpleNamespace

import numpy as np
import pytest

import gridloop
from gridloop_controller.voltage import curtailment, limit_relaxation, optimiser, regulators
from gridloop_controller.voltage.settings import CoordinatedSettings
from gridloop_feeders.base.sections import Duration
from support.public_feeders import MASTERS
from support.voltvar import ClosedLoop, clouds, rural


def costs(history, band=(0.95, 1.05)):
    """Return what a run cost after its first ten steps. Less is better in each."""
    pu, kvar, cut_kw = history.served_pu[10:], history.inverter_kvar[10:], history.curtailed_kw[10:]
    return {
        "excess": np.maximum(np.maximum(pu - band[1], band[0] - pu), 0).max(axis=1).sum(),
        "curtailed": cut_kw.sum() / history.available_kw[10:].sum(),
        "vars": np.abs(kvar).mean(),
        "churn": np.abs(np.diff(kvar, axis=0)).mean(),
        "taps": np.abs(np.diff(history.taps, axis=0)).sum(),
    }


def short_of_vars():
    world, few = rural(1400, sun=clouds(2, 200)), CoordinatedSettings(max_var_share=0.15)
    return costs(ClosedLoop(world, "coordinated", coordinated=few).run(200))


def uneven_phases():
    world, sun = rural(1500), np.outer(clouds(3, 150), np.tile([1.0, 0.6, 0.2], 4))
    world = replace(world, solar=type(world.solar)(np.arange(150.0), sun))
    return costs(ClosedLoop(world, "coordinated").run(150))


def noisy_meters():
    rng = np.random.default_rng(8)

    def meters(m):
        return replace(m, voltage_pu=m.voltage_pu + rng.normal(0, 0.002, len(m.voltage_pu)))

    return costs(ClosedLoop(rural(900), "coordinated").run(200, meters))


def fast_steps():
    return costs(ClosedLoop(rural(1100, step_s=0.02), "coordinated", 2).run(200))


def long_interval():
    world = rural(1100, sun=clouds(6, 200))
    return costs(ClosedLoop(world, "coordinated", interval=Duration(60)).run(200))


def regulated():
    world = rural(900, regulator_v=121, sun=clouds(7, 150).repeat(3))
    return costs(ClosedLoop(world, "coordinated").run(450))


def opposed_regulator():
    band, world = (0.97, 1.035), rural(600, regulator_v=125, sun=clouds(9, 130).repeat(3))
    loop = ClosedLoop(world, "coordinated")
    loop.control.set_limits(*band)
    return costs(loop.run(390), band)


as_shipped = cache(lambda trial: trial())


@pytest.mark.parametrize(
    ("module", "constant", "without", "trial", "cost"),
    [
        (optimiser, "_CURTAIL_MARGIN_PU", 0.004, short_of_vars, "curtailed"),
        (optimiser, "_MODEL_ERROR", 1e-3, short_of_vars, "vars"),
        (optimiser, "_ATTACK", 1.0, noisy_meters, "churn"),
        (optimiser, "_RELEASE_S", 1e-3, noisy_meters, "churn"),
        (optimiser, "_JUMP_MEMORY_S", 1.0, noisy_meters, "churn"),
        (optimiser, "_EASE_S", 1e-3, fast_steps, "excess"),
        (optimiser, "_SWEEPS", 1, uneven_phases, "excess"),
        (optimiser, "_SKIES", 2, long_interval, "vars"),
        (regulators, "_INSIDE", 1.1, regulated, "taps"),
        (regulators, "_WEAR_VARS", 0.0, regulated, "taps"),
        (limit_relaxation, "_JUDGED_FOR_S", 1.0, opposed_regulator, "churn"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_trial_costs_more_without_the_constant(
    monkeypatch, module, constant, without, trial, cost
):
    ours = as_shipped(trial)[cost]
    monkeypatch.setattr(module, constant, without)
    assert trial()[cost] > 1.07 * ours


def test_an_inverter_that_hardly_raises_a_zone_is_not_curtailed_for_it():
    per_kw = np.array([[1e-4, 1e-4, 1e-5]], np.float32)
    zones = SimpleNamespace(count=1, per_kw=per_kw, lasting=lambda sensitivity: sensitivity)
    kw, left = np.full(3, 100.0), curtailment.Remainder(np.array([0.005]), np.ones(1))
    assert curtailment.Curtailment(zones, kw, 1.0).limits_kw(left, kw, kw) == pytest.approx(
        [75, 75, 100]
    )


def test_the_firm_margin_and_its_price_keep_a_weak_feeder_inside(shared, tmp_path, monkeypatch):
    keys = {
        "feeder.model": str(shared / "data" / "feeders" / MASTERS["ieee34"]),
        "solar.penetration": 1.5,
        "time.start": "2019-06-03T11:00:00-07:00",
        "time.duration": "1h",
        "time.step": "30s",
        "control.loads": "uncontrolled",
    } | dict.fromkeys(("feeder.coordinates", "solar.inverters", "ev"))

    def outside():
        scenario = shared / "cases" / "ieee123-cloudy" / "scenario.toml"
        run = gridloop.run(scenario, tmp_path / "run", keys, direct=True, overwrite=True)
        return run.summary["node_minutes_outside"]

    ours = outside()
    for constant, without in (("_FIRM_MARGIN_PU", 0.0), ("_FIRM_PRICE", 1.0)):
        with monkeypatch.context() as patch:
            patch.setattr(optimiser, constant, without)
            assert outside() > 1.2 * ours, constant
