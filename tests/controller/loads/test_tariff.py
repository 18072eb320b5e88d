"""The demand charge: the month's peak is paid for once."""

from datetime import datetime

import numpy as np

from gridloop_controller.loads.settings import NetworkSettings
from gridloop_controller.loads.tariff import Tariff
from gridloop_feeders.model.timeline import Timeline
from support.street import car, street


def test_the_peak_is_the_highest_slots_mean_and_starts_again_each_month():
    start = datetime.fromisoformat("2025-01-31T23:00:00+01:00")
    tariff = Tariff(NetworkSettings(demand_charge_per_kw=9), Timeline(start, 1, None))
    tariff.observe(np.arange(6) * 600.0, np.array([100, 300, 150, np.nan, 10, 10]), 1200)
    assert tariff.peak_kw == 200
    tariff.observe(np.array([3600.0, 4800]), np.array([40.0, 0]), 1200)
    assert tariff.peak_kw == 40


def test_cheap_energy_is_taken_up_to_the_peak_that_is_already_paid_for(tmp_path):
    prices = [{"from_hour": hour, "per_kwh": price} for hour, price in ((0, 0.3), (23, 0.1))]
    keys = {"control.loads": "network", "control.network.tariff": prices}
    keys |= {"control.network.demand_charge_per_kw": 20}
    van = car(kwh=150, come=2, at_load="mill", max_kw=400)
    loop = street(tmp_path, [van], load=(1, 1, 0.4, 0.4, 0.4, 0.4, 0.4), keys=keys).run()
    head_kw, cheap = (
        loop.series("head_kw"),
        slice(90, 120),
    )  # from 23:00 to midnight, when an even rate gives 38 kWh
    assert loop.series("car_kw")[cheap].sum() / 30 > 130
    assert head_kw[cheap].max() <= head_kw[:30].max()
