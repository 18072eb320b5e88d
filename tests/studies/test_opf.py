"""`gridloop.opf` and `gridloop opf`."""

import json

import numpy as np
import pytest
from typer.testing import CliRunner

import gridloop
from gridloop.cli.app import app
from gridloop_controller.opf import methods
from support.models import BASES, HEAD, LOAD
from support.opf import LOOP, MIXED, scenario_of
from support.public_feeders import MASTERS

METHODS = ("socp", "sdp", "gradient", "distributed")
SCE = [("sce47", 0, 330.645), ("sce47", 0.5, 181.822), ("sce56", 0, 84.264), ("sce56", 0.5, 25.051)]
SOLAR = "new pvsystem.pv bus1=b kv=12.47 pmpp=300 kva=600\n"
SWITCHED_OFF = "new line.bc bus1=b bus2=c switch=yes\n" + SOLAR.replace("bus1=b", "bus1=c")
SMALLEST = {
    "bare": BASES,
    "no devices": LOAD + BASES,
    "no loads": SOLAR + BASES,
    "all at the head": (LOAD + SOLAR).replace("bus1=b", "bus1=a") + BASES,
    "one site": LOAD + SOLAR + SOLAR.replace(".pv", ".second") + BASES,
    "dead inverter": LOAD + SWITCHED_OFF + BASES + "open line.bc 1\n",
}


def master(folder, text):
    (folder / "master.dss").write_text(text, encoding="utf-8")
    return folder / "master.dss"


def command(*words):
    return CliRunner().invoke(app, ["opf", *words], catch_exceptions=False)


@pytest.mark.parametrize(("name", "pv", "loss_kw"), SCE)
def test_the_least_loss_of_the_sce_feeders(name, pv, loss_kw):
    convex = gridloop.opf(name, "socp", pv=pv, source_pu=1.0)
    assert convex.status == "optimal"
    assert convex.cone_gap < 1e-6
    assert convex.c1_margin == pytest.approx({"sce47": 2.547, "sce56": 1.243}[name], rel=1e-3)
    lossy = gridloop.opf(name, "distributed", pv=pv, packet_loss=0.3)
    for result in (convex, lossy, gridloop.opf(name, "gradient", pv=pv)):
        assert result.exact
        assert result.loss_kw == pytest.approx(loss_kw, rel=1e-4)
        assert result.plant.loss_kw == pytest.approx(loss_kw, rel=1e-4)


@pytest.mark.parametrize("name", ["ieee13", "ieee37", "ieee123"])
def test_sdp_is_exact_on_the_ieee_feeders(shared, name):
    result = gridloop.opf(shared / "data" / "feeders" / MASTERS[name], "sdp")
    assert result.status == "optimal"
    assert result.rank_ratio < 1e-6
    assert result.loss_kw == pytest.approx(result.plant.loss_kw, rel=1e-4)
    assert result.voltage_error_pu < 2e-5
    # IEEE 37 is below 0.95 pu as it is published, and has nothing to control.
    assert result.limits_pu == ((0.9, 1.1) if name == "ieee37" else (0.95, 1.05))
    assert any("the limits are" in note for note in result.notes) == (name == "ieee37")


def test_the_dispatch_gives_its_loss_through_opendss_s_own_inverters(tmp_path):
    from opendssdirect import dss

    result = gridloop.opf(master(tmp_path, MIXED), "sdp", pv=0.6, fixed_capacitors=True)
    engine = dss.NewContext()
    engine.Commands(MIXED)
    engine.Commands(f"set controlmode=off\nedit regcontrol.reg tapnum={result.taps['reg']:.0f}")
    for name, power in result.dispatch.items():
        engine.Commands(f"edit pvsystem.{name} pmpp={-power['kw']} kvar={-power['kvar']}")
    engine.Commands("set tolerance=1e-8 maxiterations=100\nsolve")
    assert engine.Circuit.Losses()[0] / 1e3 == pytest.approx(result.loss_kw, rel=1e-3)
    assert result.loss_kw < 0.9 * result.uncontrolled.loss_kw


@pytest.mark.parametrize("method", ["socp", "sdp"])
def test_an_inexact_relaxation_is_a_bound_with_no_dispatch(method):
    done = command("sce56", "--method", method, "--pv", "1", "--source-pu", "1.06", "--json")
    found = json.loads(done.stdout)
    assert (done.exit_code, found["status"], found["exact"]) == (0, "bound", False)
    assert found["dispatch"] is None
    assert found["cone_gap" if method == "socp" else "rank_ratio"] > 0.01
    assert found["bound_kw"] < gridloop.opf("sce56", source_pu=1.06).objective_kw


@pytest.mark.parametrize("method", METHODS)
def test_limits_that_cannot_be_met_name_the_worst_node(method):
    done = command("sce47", "--method", method, "--pv", "0", "--source-pu", "0.9")
    assert done.exit_code == 1
    assert "infeasible" in done.stdout
    assert "node 22.1 is at 0.902" in done.stdout
    assert "kvar" not in done.stdout


def test_an_answer_that_the_plant_does_not_confirm_is_withheld(tmp_path):
    unmodelled = "new isource.i bus1=b amps=20\n"
    result = gridloop.opf(master(tmp_path, HEAD + LOAD + SOLAR + unmodelled + BASES), "socp")
    assert (result.status, result.exact) == ("failed", False)
    assert (result.dispatch, result.bound_kw) == (None, None)
    assert "does not confirm" in result.message


def test_curtailment_is_used_only_when_it_is_allowed():
    assert gridloop.opf("sce56", source_pu=1.05).curtailed_kw > 0.1
    kept = gridloop.opf("sce56", source_pu=1.05, curtail=False)
    assert kept.dispatch["pv45"] == {"kw": -5000, "kvar": pytest.approx(0, abs=0.1)}


def test_least_import_lowers_the_voltage_of_loads_that_depend_on_it(tmp_path):
    path = master(tmp_path, HEAD + LOAD + SOLAR + BASES + "edit load.one model=2\n")
    loss, least = (gridloop.opf(path, "socp", objective=goal) for goal in ("loss", "import"))
    assert least.objective_kw == pytest.approx(least.plant.head_kw, rel=1e-5)
    assert least.plant.head_kw < loss.plant.head_kw - 0.1
    assert least.plant.voltage_max_pu < loss.plant.voltage_max_pu
    assert least.loss_kw > loss.loss_kw


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("name", SMALLEST)
def test_the_smallest_feeders(tmp_path, method, name):
    result = gridloop.opf(master(tmp_path, HEAD + SMALLEST[name]), method)
    assert result.exact, result.message
    assert result.objective_kw <= result.uncontrolled.loss_kw + 1e-3
    assert json.loads(json.dumps(result.to_dict(), allow_nan=False))["exact"] is True


def test_a_scenario_gives_its_inverters_and_limits(tmp_path):
    (tmp_path / "pv.csv").write_text("id,at_load,kw,kva\nroof,one,400,600\n")
    path = scenario_of(tmp_path, HEAD + LOAD + BASES, "[0.9, 1.06]", 'inverters = "pv.csv"')
    result = gridloop.opf(path, pv=0.5)
    assert result.limits_pu == (0.9, 1.06)
    assert result.dispatch["roof"] == {"kw": -200, "kvar": pytest.approx(-300, abs=5)}


@pytest.mark.parametrize(
    ("text", "method", "said"),
    [
        (LOOP, "gradient", "not radial: line.tie closes a loop"),
        (MIXED, "socp", "not balanced.*\nUse sdp or gradient"),
        (HEAD + LOAD + "new vsource.two bus1=b basekv=12.47\n" + BASES, "sdp", "than one source"),
    ],
    ids=["loop", "unbalanced", "two sources"],
)
def test_a_feeder_outside_the_assumptions_is_refused(tmp_path, text, method, said):
    with pytest.raises(gridloop.InputError, match=f"master.dss: {method} does not apply.*{said}"):
        gridloop.opf(master(tmp_path, text), method)


def test_bad_options_are_reported_together():
    with pytest.raises(gridloop.InputError) as refused:
        gridloop.opf("sce47", "best", pv=np.nan, source_pu=12, limits_pu=(1.1, 0.9), modified=True)
    named = [problem.partition(":")[0] for problem in refused.value.problems]
    assert named == ["--method", "--pv", "--source-pu", "--limits-pu", "--modified"]


def test_a_solver_that_stops_is_a_failure_and_not_a_traceback(monkeypatch):
    def stop(*_, **__):
        raise methods.SolverFailed("NumericalError")

    monkeypatch.setattr(methods.sdp, "solve_sdp", stop)
    done = command("sce56", "--method", "sdp", "--json")
    assert (done.exit_code, json.loads(done.stdout)["status"]) == (1, "failed")
