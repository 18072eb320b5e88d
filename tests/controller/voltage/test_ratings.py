"""Solar is held within the ratings of lines and transformers."""

import numpy as np
import pytest

import gridloop
from gridloop_controller.voltage.ratings import RatingGuard
from support.loop import values
from support.street import battery, street, write_table

HOURS = 6


def sunny(folder, keys, rating="normhkva=50", lane=""):
    """Run 90 kW of solar behind a street transformer, with a cloud in its second hour."""
    street(folder, load=[1] * (HOURS + 1))
    model = (
        (folder / "street.dss")
        .read_text()
        .replace("kvas=[100 100] normhkva=100", f"kvas=[45 45] {rating}")
    )
    (folder / "street.dss").write_text(model.replace("x0=0.001", f"x0=0.001 {lane}"))
    roof = write_table(folder / "pv.csv", [{"id": "roof", "at_load": "homes", "kw": 90, "kva": 99}])
    keys = {"solar.inverters": roof, "control.voltage": "coordinated"} | keys
    return gridloop.run(folder / "scenario.toml", folder / "run", keys, direct=True)


def loading(run, element="transformer.street"):
    return run.table("loading_pu")[element].to_numpy()


def alarms(run):
    return [event.text for event in run.events() if event.kind == "alarm"]


def test_an_export_over_a_rating_is_an_alarm_a_figure_and_a_finding(tmp_path):
    run = sunny(tmp_path, {"control.voltage": "off"})
    assert run.summary["loading_max_pu"] == pytest.approx(80 / 50, abs=0.03)
    (text,) = alarms(run)
    assert text.startswith("Overload: transformer.street at 15")


@pytest.mark.parametrize("keys", [{}, {"control.interval": "10min", "control.loads": "network"}])
def test_a_stated_rating_is_held_from_the_first_step_and_used(tmp_path, keys):
    run = sunny(tmp_path, keys)
    assert loading(run).max() < 1.02 and loading(run)[10:].min() > 0.97
    assert not alarms(run)


def test_a_line_is_held_by_its_current(tmp_path):
    run = sunny(tmp_path, {}, rating="normhkva=200", lane="normamps=150")
    assert loading(run, "line.lane")[10:] == pytest.approx(1, abs=0.04)


def test_the_meter_corrects_a_model_with_the_wrong_load(tmp_path):
    street(tmp_path / "own")
    model = (tmp_path / "own" / "street.dss").read_text().replace("kw=10 ", "kw=30 ")
    (tmp_path / "own.dss").write_text(
        model.replace("[100 100] normhkva=100", "[45 45] normhkva=50")
    )
    keys = {"control.model": str(tmp_path / "own.dss")}
    assert loading(sunny(tmp_path / "a", keys))[10:] == pytest.approx(1, abs=0.03)
    assert loading(sunny(tmp_path / "b", keys | {"meters.loading": False})).max() > 1.2


def test_a_nameplate_may_be_passed_up_to_the_emergency_rating_until_it_is_warm(tmp_path):
    pu = loading(sunny(tmp_path / "a", {}, rating=""))
    assert pu[5] == pytest.approx(1.5 / 1.1, abs=0.02) and pu.max() < 1.39
    assert pu[-1] == pytest.approx(1, abs=0.02)
    warmth = (pu**2 * np.exp(-np.arange(len(pu))[::-1] / 90)).sum() / 90  # over three hours
    assert warmth == pytest.approx(1, abs=0.05)
    strict = sunny(tmp_path / "b", {"control.coordinated.warm_up": "0s"}, rating="")
    assert loading(strict).max() < 1.02


def test_vars_do_not_crowd_the_export_out_of_a_rating(tmp_path):
    run = sunny(tmp_path, {"feeder.voltage_limits_pu": [0.9, 1.015]})
    assert 10 < values(run, "device_kvar")[-1, 0] < 0.4 * 50
    assert loading(run).max() < 1.06


def test_a_cold_transformer_allows_vars_beside_an_export_that_fills_it(tmp_path, monkeypatch):
    review, allowed_kvar = RatingGuard.review, []

    def watched(self, measurement):
        review(self, measurement)
        allowed_kvar.append(self.max_kvar[0])

    monkeypatch.setattr(RatingGuard, "review", watched)
    less = write_table(tmp_path / "65.csv", [{"id": "pv", "at_load": "homes", "kw": 65, "kva": 99}])
    sunny(tmp_path, {"solar.inverters": less}, rating="")
    # The homes take 10 kW. Once it is warm, 0.3 of its 49.5 kVA is left.
    assert allowed_kvar[10] == pytest.approx(0.48 * 55, rel=0.05)
    assert allowed_kvar[-1] == pytest.approx(0.3 * 49.5, rel=0.05)


def test_network_charges_a_battery_against_an_export(tmp_path):
    units = write_table(
        tmp_path / "units.csv", [battery(id="b", at_load="homes", kwh=400, initial_kwh=0)]
    )
    keys = {"control.voltage": "off", "control.loads": "network", "battery.units": units}
    keys |= {"solar.forecast": {"perfect": True}, "control.plan.shrinking": True}
    assert loading(sunny(tmp_path, keys))[3:-10].max() < 1.03
