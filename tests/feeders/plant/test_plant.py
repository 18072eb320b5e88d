from contextlib import closing

import numpy as np
import opendssdirect
import pytest

from gridloop.scenario.project import load_setup
from gridloop_feeders.model.devices import fit_circle
from gridloop_feeders.model.signals import Setpoints
from gridloop_feeders.plant.chargers import Announcement
from gridloop_feeders.plant.interface import Outside
from gridloop_feeders.plant.simulated import SimulatedPlant
from support.loop import FEEDER, lab

AT_LOAD = {
    "roof": "bus1=home.1.2 phases=2 kv=0.208",
    "field": "bus1=far.1 phases=1 kv=7.2",
    "barn": "bus1=mid kv=12.47 conn=delta",
    "sign": "bus1=spur kv=12.47",
}


@pytest.fixture
def plant(tmp_path):
    made = []

    def make(extra="", **overrides):
        overrides = {key.replace("__", "."): value for key, value in overrides.items()}
        setup = load_setup(lab(tmp_path, extra), {"solar.trace": None} | overrides)
        made.append(SimulatedPlant(setup.feeder.plant))
        return made[-1], setup.case.world.grid

    yield make
    for each in made:
        each.close()


def told(step=0, kvar=0.0, max_kw=1e6, battery_kw=0.0, cars=(), expires_s=1e9):
    chargers, rates = np.reshape(cars, (-1, 2)).T
    arrays = (np.full(4, kvar), np.full(4, max_kw), np.array([battery_kw]))
    return Outside(Setpoints(step, expires_s, *arrays, chargers.astype(int), rates))


def event(kind, at, more=""):
    return f'[[events]]\nkind = "{kind}"\nat = "{at}"\n{more}\n'


@pytest.mark.parametrize("seed", range(3))
def test_solution_and_losses_are_those_of_an_independent_opendss_solve(plant, seed):
    rng = np.random.default_rng(seed)
    made, grid = plant(ev__sessions=None, feeder__source_pu=0.97)
    for step in range(3):
        outside = told(kvar=rng.uniform(-200, 200, 4), max_kw=rng.uniform(0, 300, 4))
        reading = made.step(step, outside)
    state, dss = reading.state, opendssdirect.NewContext()
    dss.Commands(FEEDER + "batchedit load..* status=variable\nvsource.source.pu=0.97")
    for name, kw, kvar in zip(
        grid.inverters.ids, state.inverter_kw, state.inverter_kvar, strict=True
    ):
        dss.Command(
            f"new load.{name} {AT_LOAD[name]} kw={kw} kvar={kvar} status=fixed vmin=0.1 vmax=9"
        )
    dss.Commands(f"regcontrol.reg.tapnum={state.taps[0]:.0f}\nset loadmult={reading.load}")
    dss.Commands("set controlmode=off tolerance=1e-9 maxiterations=99\nsolve")
    expected = dict(zip(dss.Circuit.AllNodeNames(), dss.Circuit.AllBusMagPu(), strict=True))
    assert state.taps[0] != 0
    np.testing.assert_allclose(
        state.voltage_pu, [expected[node] for node in grid.network.node_names], atol=2e-5
    )
    assert state.head_kw == pytest.approx(-dss.Circuit.TotalPower()[0], abs=0.05)
    assert made.losses_kw([reading])[0] == pytest.approx(dss.Circuit.Losses()[0] / 1e3, rel=1e-3)


def test_fit_circle_keeps_the_vars_and_stays_inside():
    rng = np.random.default_rng(1)
    kw, kvar, kva = rng.uniform(0, 2, 500), rng.uniform(-2, 2, 500), rng.uniform(0.5, 1.5, 500)
    fitted_kw, fitted_kvar = fit_circle(kw, kvar, kva)
    assert (np.hypot(fitted_kw, fitted_kvar) <= kva * (1 + 1e-12)).all()
    np.testing.assert_array_equal(fitted_kvar[np.abs(kvar) <= kva], kvar[np.abs(kvar) <= kva])
    np.testing.assert_array_equal(fitted_kw[np.hypot(kw, kvar) < kva], kw[np.hypot(kw, kvar) < kva])


def test_setpoints_beyond_a_rating_are_clamped(plant):
    made, grid = plant()
    state = made.step(0, told(kvar=1e9, battery_kw=-1e9, cars=[(0, 1e9)])).state
    np.testing.assert_array_equal(state.inverter_kvar, grid.inverters.kva)
    assert (state.inverter_kw == 0).all()
    assert (state.battery_kw[0], state.car_kw[0]) == (-50, 50)
    state = made.step(1, told(max_kw=-5, cars=[(0, -5)])).state
    assert not state.inverter_kw.any() and not state.car_kw.any()


def test_a_battery_stops_when_it_is_full(plant):
    made, grid = plant()
    kw = [made.step(step, told(battery_kw=50)).state.battery_kw[0] for step in range(120)]
    assert sum(kw) / 60 * grid.batteries.charge_efficiency[0] == pytest.approx(50)
    assert kw[-1] == pytest.approx(0)


def test_the_regulator_waits_out_its_delay_in_simulated_time(plant):
    made, _ = plant(event("voltage_sag", "10s", "source_pu = 0.96"), time__step="1s")
    taps = [made.step(step, told()).state.taps[0] for step in range(30)]
    assert np.flatnonzero(np.diff(taps))[0] + 1 == 10 + 15


def test_devices_fall_back_when_their_setpoints_expire(plant):
    made, grid = plant()
    outside = told(kvar=-200, cars=[(0, 0)], expires_s=150)
    readings = [made.step(step, outside) for step in range(9)]
    assert [reading.acting is None for reading in readings] == [False] * 3 + [True] * 6
    state, field = readings[-1].state, grid.inverters.ids.index("field")
    over = state.site_pu[grid.inverters.site[field]] - 1.02
    assert over > 0.005
    assert state.inverter_kvar[field] == pytest.approx(0.44 * 440 * over / 0.06, rel=0.25)
    assert state.car_kw[0] == pytest.approx(60 / (3 - 3 / 60))


@pytest.mark.parametrize("step_s", [7, 60, 900])
def test_with_no_controller_at_all_every_car_is_served(plant, step_s):
    made, grid = plant(time__step=f"{step_s}s")
    readings = [made.step(k, Outside()) for k in range(grid.timeline.steps)]
    drawn = sum(reading.state.car_kw.sum() for reading in readings)
    assert drawn * step_s / 3600 == pytest.approx(60 + 6)
    stays = [stay for reading in readings for stay in reading.stays] + made.last_stays(3 * 3600)
    assert [(s.id, round(s.delivered_kwh, 6)) for s in stays] == [("car", 6), ("van", 60)]


def test_a_charger_gives_nothing_below_its_least_rate(plant):
    made, _ = plant(ev__min_kw=1.4)
    assert made.step(0, told(cars=[(0, 1.3)])).state.car_kw[0] == 0
    assert made.step(1, told(cars=[(0, 1.4)])).state.car_kw[0] == 1.4


def test_an_announcement_replaces_the_car_at_a_charger(plant):
    made, _ = plant()
    made.step(0, Outside())
    came = made.step(1, Outside(announcements=[Announcement(0, 3660, 11, max_kw=99)]))
    state = came.state
    assert (state.cars.max_kw[0], state.car_kw[0]) == (50, pytest.approx(11))
    left = made.step(2, Outside(announcements=[Announcement(0, 0, 0)]))
    assert not len(left.state.cars)
    assert [stay.requested_kwh for stay in (*came.stays, *left.stays)] == [60, 11]


def test_a_load_step_and_a_trip_act_for_their_duration_only(plant):
    lasting = 'duration = "2min"\n'
    extra = event("load_step", "1min", lasting + 'factor = 3\nloads = ["Mill"]')
    extra += event("inverter_trip", "4min", lasting + 'inverters = ["field"]')
    made, _ = plant(extra, load__trace=None, ev__sessions=None)
    heads = np.array([made.step(step, told()).state.head_kw for step in range(7)])
    np.testing.assert_allclose(heads - heads[0], [0, 1200, 1200, 0, 400, 400, 0], atol=60)


def test_an_open_switch_leaves_its_section_dead_and_its_inverter_off(plant):
    made, grid = plant(
        event("switch", "1min", 'duration = "1min"\nline = "cutout"\nclosed = false')
    )
    before, opened, after = (made.step(step, told()) for step in range(3))
    spur, sign = grid.network.node_index["spur.1"], grid.inverters.ids.index("sign")
    assert opened.converged and opened.state.voltage_pu[spur] < 0.01
    assert (opened.state.inverter_kw[sign], after.state.inverter_kw[sign]) == (0, 0)
    assert after.state.voltage_pu[spur] == pytest.approx(before.state.voltage_pu[spur], abs=0.01)
    later_kw = [made.step(step, told()).state.inverter_kw[sign] for step in range(3, 13)]
    assert later_kw[3] == 0 > later_kw[5] > later_kw[-1] == -10  # five minutes' wait, then a ramp
    before_kw, opened_kw = made.losses_kw([before, opened])
    assert 0 < opened_kw < 2 * before_kw


def test_a_step_that_does_not_converge_is_flagged_and_the_next_recovers(tmp_path):
    path = lab(tmp_path, event("load_step", "1min", 'duration = "1min"\nfactor = 60'))
    (tmp_path / "lab.dss").write_text(FEEDER + "batchedit load..* vminpu=0.01 vlowpu=0.005")
    with closing(SimulatedPlant(load_setup(path).feeder.plant)) as made:
        readings = [made.step(step, told()) for step in range(3)]
    assert [reading.converged for reading in readings] == [True, False, True]
    assert np.isnan(readings[1].state.voltage_pu).all()
    np.testing.assert_allclose(readings[2].state.voltage_pu, 1, atol=0.15)
