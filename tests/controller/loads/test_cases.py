"""The published cases."""

import numpy as np
import opendssdirect
import pytest

from support.street import loop_over


def transformer_kva(model, loop):
    """Return the street transformer's kVA at its busiest step, solved by OpenDSSDirect."""
    load, cars_kw = np.array(loop.loads), loop.series("car_kw")
    step = (15 * load + cars_kw).argmax()
    dss = opendssdirect.NewContext()
    dss(model.read_text())
    dss(f"Load.factory.kw={1000 * load[step]} pf=0.95")
    dss(f"Load.homes.kw={15 * load[step] + cars_kw[step]} pf=1")
    dss("Solve")
    dss.Circuit.SetActiveElement("Transformer.street")
    return np.hypot(*dss.CktElement.TotalPowers()[:2])


@pytest.mark.parametrize(("mode", "least", "most"), [("flatten", 75, 100), ("network", 49, 51)])
def test_street_transformer(shared, mode, least, most):
    folder = shared / "cases" / "street-transformer"
    loop = loop_over(folder / "scenario.toml", {"control.loads": mode}).run()
    assert least < transformer_kva(folder / "feeder.dss", loop) < most
    assert loop.series("car_kw").sum() / 60 == pytest.approx(300)


@pytest.mark.parametrize("mode", ["flatten", "network"])
def test_the_cloudy_day_is_flattened_with_every_car_served(shared, mode):
    keys = {"control.loads": mode, "control.voltage": "ieee1547", "time.step": "60s"}
    loop = loop_over(shared / "cases" / "ieee123-cloudy" / "scenario.toml", keys).run()
    net_kw = 3490 * np.array(loop.loads) + loop.series("car_kw") - loop.series("available_kw")
    assert net_kw.reshape(144, -1).mean(axis=1).std() <= 1060
    np.testing.assert_allclose(loop.delivered_kwh, loop.case.world.sessions.energy_kwh, atol=1e-6)
