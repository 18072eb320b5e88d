import numpy as np
import pytest

from gridloop_feeders.base.errors import InputError
from gridloop_feeders.inputs.models import read_model
from gridloop_feeders.model.meters import Meters, MeterSettings, metered_nodes
from gridloop_feeders.opendss.extract import extract_network
from gridloop_feeders.plant.interface import Outside
from gridloop_feeders.plant.simulated import PlantSpec, SimulatedPlant
from support.models import restless_world


@pytest.fixture(scope="module")
def truth():
    script = read_model("synthetic:200")
    world = restless_world(script, extract_network(script), 0, 1)
    plant = SimulatedPlant(PlantSpec(world), read_loads=True)
    yield world.grid, plant.step(0, Outside()).state
    plant.close()


def test_by_default_readings_are_the_truth(truth):
    grid, state = truth
    meters = Meters(MeterSettings(), grid, 0)
    assert meters.read(state) is state
    noise = meters.read(state, extra_noise_pu=0.01).voltage_pu - state.voltage_pu
    assert noise.std() == pytest.approx(0.01, rel=0.15)


def test_noise_and_dropouts_are_as_stated_and_depend_only_on_seed_and_step(truth):
    grid, state = truth
    settings = MeterSettings(voltage_share=0.5, load_share=0.25, noise_pu=0.002, dropout=0.1)
    meters, metered = Meters(settings, grid, 3), metered_nodes(settings, grid, 3)
    assert metered.sum() == metered[grid.served].sum() == round(len(grid.served) / 2)
    errors = []
    for state.step in range(200):
        read = meters.read(state)
        errors.append(read.voltage_pu - state.voltage_pu)
    errors = np.array(errors)
    assert np.isnan(errors[:, ~metered]).all()
    assert np.isnan(errors[:, metered]).mean() == pytest.approx(0.1, abs=0.01)
    assert np.nanstd(errors) == pytest.approx(0.002, rel=0.03)
    assert np.isfinite(read.site_pu).all()
    assert np.isnan(np.delete(read.load_kw, meters.load_meters)).all()
    again = Meters(settings, grid, 3).read(state)
    assert np.array_equal(again.voltage_pu, read.voltage_pu, equal_nan=True)


def test_meters_can_be_named(truth):
    grid, state = truth
    settings = MeterSettings(voltage_nodes=("SUB",), bias_pu={"grid.2": 0.05})
    error = Meters(settings, grid, 0).read(state).voltage_pu - state.voltage_pu
    found = {grid.network.node_names[i]: error[i] for i in np.flatnonzero(np.isfinite(error))}
    assert found == pytest.approx({"grid.2": 0.05, "sub.1": 0, "sub.2": 0, "sub.3": 0})
    with pytest.raises(InputError, match=r"meters\.voltage_nodes.*'subb\.1'.*\n.*'sub\.1'"):
        metered_nodes(MeterSettings(voltage_nodes=("subb.1",)), grid, 0)
