"""The `network` mode, judged in the AC plant."""

from dataclasses import replace

import numpy as np
import pytest

from support.street import at, battery, car, street


def network(folder, *args, keys=None, **more):
    return street(folder, *args, keys={"control.loads": "network"} | (keys or {}), **more)


def lowest_pu(loop):
    return min(state.voltage_pu[loop.grid.served].min() for state in loop.states)


@pytest.mark.parametrize("min_kw", [0, 1.4])
def test_holds_a_rating_that_flatten_breaks(tmp_path, min_kw):
    cars = [car(9, i / 7, 4.07 + i / 9, min_kw=min_kw) for i in range(8)]
    assert street(tmp_path, cars, rating=30).run().street_kw.max() > 45
    loop = network(tmp_path, cars, rating=30).run()
    assert 29 < loop.street_kw.max() < 30.3
    assert loop.delivered_kwh == pytest.approx(9)


def test_holds_a_rating_for_a_fleet_that_is_merged(tmp_path):
    rng = np.random.default_rng(1)
    cars = [car(rng.uniform(0.5, 4), 0, rng.uniform(2, 6)) for _ in range(120)]
    loop = network(tmp_path, cars, rating=70).run()
    assert 68 < loop.street_kw[2:].max() < 70.7
    assert loop.delivered_kwh == pytest.approx([each["energy_kwh"] for each in cars])


def test_holds_the_voltage_at_the_end_of_a_weak_line(tmp_path):
    cars = [car(12)] * 8
    assert lowest_pu(street(tmp_path, cars, ohms=0.1).run()) < 0.92
    loop = network(tmp_path, cars, ohms=0.1).run()
    assert 0.949 < lowest_pu(loop) < 0.955
    assert loop.delivered_kwh == pytest.approx(12)


def test_cars_that_arrive_between_plans_stay_within_the_limit(tmp_path):
    cars = [car(15)] * 6 + [car(4, 2.7, 3.5), car(4, 2.8, 3.6)]
    loop = network(tmp_path, cars, rating=30).run()
    arrivals = [81, 84]  # in its first step a car has no setpoint yet
    assert np.delete(loop.street_kw, arrivals).max() < 30.3
    assert loop.delivered_kwh == pytest.approx([15] * 6 + [4] * 2)


def test_measurements_correct_a_wrong_forecast(tmp_path):
    keys = {"load.forecast.scale": 0.3}
    assert network(tmp_path, [car(12)] * 8, rating=30, keys=keys).run().street_kw.max() < 30.5


def test_shortage_is_shared_in_proportion_and_reported(tmp_path):
    kwh = np.array([10, 20, 30, 40])
    loop = network(tmp_path, [car(each) for each in kwh], load=[0.5] * 7, rating=15).run()
    assert loop.street_kw[2:].max() < 15.2
    assert loop.delivered_kwh / kwh == pytest.approx(0.6, abs=0.015)
    assert "4 car(s)" in loop.alarms["shortage"]


def test_an_impossible_request_takes_only_what_is_left(tmp_path):
    loop = network(tmp_path, [car(25), car(25), car(200)], load=[0.5] * 7, rating=15).run()
    assert loop.delivered_kwh[:2] == pytest.approx(25, abs=0.01)
    assert loop.delivered_kwh[2] == pytest.approx(10, abs=1)


@pytest.mark.parametrize(
    "broken", [{"rating": 3}, {"keys": {"feeder.voltage_limits_pu": [1.03, 1.1]}}]
)
def test_a_limit_that_the_base_load_breaks_starves_nobody(tmp_path, broken):
    assert network(tmp_path, [car(12)] * 4, **broken).run().delivered_kwh == pytest.approx(12)


def test_a_node_on_the_edge_of_a_sag_starves_nobody(tmp_path):
    """The homes are too low already, and the transformer's terminal is only just high enough."""
    cars = [car(12)] * 4 + [car(1, at_load="", bus="street", phases="1")]
    keys = {"feeder.voltage_limits_pu": [1.015, 1.1]}
    loop = network(tmp_path, cars, load=[0.5] * 7, ohms=0.1, keys=keys).run()
    assert loop.delivered_kwh == pytest.approx([12] * 4 + [1])


def test_a_limit_broken_at_the_peak_is_still_held_in_the_valley(tmp_path):
    loop = network(tmp_path, [car(2)] * 4, rating=9).run()
    assert loop.street_kw[40:140].max() < 9.1
    assert loop.delivered_kwh == pytest.approx(2)
    assert "transformer.street" in loop.alarms["limit_not_held"]


def test_head_limit_holds_against_a_cheap_hour(tmp_path):
    tariff = [{"from_hour": 21, "per_kwh": 0.1}, {"from_hour": 23, "per_kwh": 0.3}]
    keys = {"control.network": {"tariff": tariff, "head_limit_kw": 230}}
    loop = network(tmp_path, [car(10)] * 8, load=[0.5] * 7, keys=keys).run()
    assert loop.series("head_kw")[30:90] == pytest.approx(230, abs=1)
    assert loop.series("head_kw").max() < 231
    assert loop.delivered_kwh == pytest.approx(10)


def test_a_silent_charger_is_planned_around(tmp_path):
    loop = network(tmp_path, [car(24)] * 3, load=[0.5] * 7, rating=15)
    loop.step(answer=False)
    silent = replace(loop.states[0], car_online=np.array([0.0, 1, 1]))
    plan = loop.control.planner(loop.control.request(silent, 120))
    assert plan.car_kw[0] == pytest.approx([4, 3, 3], abs=0.1)


def test_a_battery_flattens_and_ends_as_it_must(tmp_path):
    keys = {"control.plan.shrinking": True}
    unit = battery(final_kwh=120, reserve_kwh=30)
    idle = street(tmp_path, [], [unit], keys=keys).run()
    loop = network(tmp_path, [], [unit], keys=keys).run()
    assert loop.series("head_kw")[2:].std() < 0.6 * idle.series("head_kw")[2:].std()
    assert loop.series("battery_kwh")[-1] > 119.9
    assert loop.series("battery_kwh").min() == pytest.approx(30, abs=0.5)


def test_a_battery_never_burns_energy(tmp_path):
    """At a negative price, charging and discharging at once would pay."""
    keys = {"control.network.tariff": [{"from_hour": 0, "per_kwh": -1}]}
    unit = battery(initial_kwh=190, charge_efficiency=0.8, discharge_efficiency=0.7)
    loop = network(tmp_path, [], [unit], keys=keys)
    loop.step(answer=False)
    plan = loop.control.planner(loop.control.request(loop.states[0], 120))
    kw = plan.battery_kw[:, 0]
    stored = 190 + np.cumsum(np.where(kw > 0, 0.8 * kw, kw / 0.7) * np.diff(plan.edges_s) / 3600)
    assert stored.min() > -0.01 and 190 < stored.max() < 200.01


def test_a_battery_buys_cheap_and_sells_dear(tmp_path):
    tariff = [{"from_hour": 20, "per_kwh": 0.1}, {"from_hour": 22, "per_kwh": 0.4}]
    tariff.append({"from_hour": 0, "per_kwh": 0.2})
    loop = network(tmp_path, [], [battery(kw=150)], keys={"control.network.tariff": tariff}).run()
    assert loop.series("battery_kwh")[[59, 119, 179]] == pytest.approx([200, 0, 100], abs=0.5)


@pytest.mark.parametrize("setting", [{"demand_charge_per_kw": 15}, {"head_limit_kw": 320}])
def test_a_battery_shaves_the_peak(tmp_path, setting):
    tariff = [{"from_hour": 21, "per_kwh": 0.1}, {"from_hour": 0, "per_kwh": 0.3}]
    keys = {"control.network": setting | {"tariff": tariff}}
    load = [0.5, 0.5, 0.5, 1, 0.5, 0.5, 0.5]
    loop = network(tmp_path, [], [battery()], load=load, keys=keys).run()
    assert loop.series("head_kw").reshape(-1, 10).mean(axis=1).max() < 322  # 379 with no battery


def test_missing_voltages_are_tolerated(tmp_path):
    loop = network(tmp_path, [car(12)] * 8, ohms=0.1)
    loop.step(answer=False)
    blind = replace(loop.states[0], voltage_pu=loop.states[0].voltage_pu * np.nan, head_kw=np.nan)
    plan = loop.control.planner(loop.control.request(blind, 120))
    assert plan.figures["binding_limits"] == 1
    assert 25 < plan.car_kw.sum(axis=1).max() < 35


def test_a_stay_beyond_the_horizon_gets_its_share(tmp_path):
    loop = network(tmp_path, [car(40, departure=at(24))], load=[0.5] * 7).run()
    assert loop.delivered_kwh == pytest.approx([10], abs=0.5)
