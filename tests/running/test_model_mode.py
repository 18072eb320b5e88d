"""Under `control.voltage = "model"` a run is OpenDSS's own time series."""

import random

import pytest

import gridloop
from gridloop.scenario.project import load_project
from gridloop_controller.engine.engine import Engine
from gridloop_controller.operator import commands
from support.model_runs import SITE, assert_equals_opendss, column, run_model, scenario_of
from support.random_models import random_model
from support.scenarios import refusal

OWN = {"control.voltage": "model"}
CONTROLS = (
    "",
    "new invcontrol.c mode=voltvar vvc_curve1=vv deltaq_factor=0.3",
    "new invcontrol.c mode=voltwatt voltwatt_curve=vw deltaq_factor=0.3 deltap_factor=0.3",
    "new invcontrol.c combimode=vv_vw vvc_curve1=vv voltwatt_curve=vw "
    "deltaq_factor=0.3 deltap_factor=0.3",
    "new expcontrol.c vreg=1 slope=20 vregtau=300",
)
BATTERIES = (
    "state=discharging %discharge=40",
    "dispmode=follow daily=swing",
    "daily=a dischargetrigger=0.8 chargetrigger=0.5",
    "\nnew storagecontroller.c element=line.p1 modedischarge=peakshave kwtarget=1 monphase=avg",
)


def busy_model(seed, mode):
    """Add shapes of each kind, a generator, a regulator, solar and a battery to a random feeder."""
    rng, model = random.Random(seed), random_model(seed, services=3)

    def values(count, low=0.3, high=1.2):
        return " ".join(f"{rng.uniform(low, high):.3f}" for _ in range(count))

    def follows(*shapes):
        return f"{rng.choice([mode, 'daily'])}={rng.choice(shapes)}" if rng.random() < 0.85 else ""

    lines = [line.replace("bus1=p0", "bus1=head") for line in model.lines[:1]] + [
        "new transformer.reg buses=[head p0] kvs=[12.47 12.47] kvas=[5000 5000] xhl=0.1",
        "new regcontrol.reg transformer=reg winding=2 vreg=122 band=2 ptratio=60",
        *model.lines[1:-1],
        f"new loadshape.a npts=24 interval=1 mult=[{values(24)}]",
        f"new loadshape.pq npts=8 interval=3 mult=[{values(8)}] qmult=[{values(8, -1)}]",
        f"new loadshape.kw npts=6 interval=2 mult=[{values(6, 1, 5)}] useactual=yes",
        f"new loadshape.kva npts=6 interval=4 mult=[{values(6, 1, 5)}] useactual=yes",
        f"~ qmult=[{values(6)}]",
        f"new loadshape.uneven npts=4 hour=[0 5 17 24] mult=[0.5 {values(2)} 0.5]",
        f"new loadshape.grid npts=12 interval=2 mult=[{values(12, 0.97, 1.04)}]",
        f"new loadshape.swing npts=12 interval=2 mult=[{values(12, -1, 1)}]",
        f"new tshape.heat npts=4 interval=6 temp=[{values(4, 10, 60)}]",
        "new xycurve.pt npts=2 xarray=[25 75] yarray=[1 0.8]",
        "new xycurve.eff npts=2 xarray=[0.1 1] yarray=[0.86 0.97]",
        "new xycurve.vv npts=4 xarray=[0.5 0.97 1.03 1.5] yarray=[0.4 0.4 -0.4 -0.4]",
        "new xycurve.vw npts=3 xarray=[0.5 1.0 1.1] yarray=[1 1 0.2]",
        f"edit vsource.source {follows('grid')}",
        f"new generator.g bus1=p1 kv=12.47 kw=3 pf=0.9 {follows('a', 'pq')}",
    ]
    for name in [line.split()[1] for line in model.lines if line.startswith("new load.")]:
        status = rng.choice(["variable"] * 5 + ["fixed"])
        lines.append(f"edit {name} status={status} {follows('a', 'pq', 'kw', 'kva', 'uneven')}")
    # With the fewer phases first, OpenDSS by itself may have a singular matrix.
    places = sorted(rng.sample(model.places, 2), key=lambda place: place.split()[1], reverse=True)
    for index, place in enumerate(places):
        extra = rng.choice(["pf=-0.9", "%pmpp=70", "kvar=1", "effcurve=eff", "dutystart=3"])
        lines.append(
            f"new pvsystem.pv{index} {place} pmpp=5 kva=6 irradiance={values(1, 0.6, 1)} {extra} "
            f"p-tcurve=pt tdaily=heat {follows('a', 'uneven')}"
        )
    battery = f"new storage.store {rng.choice(model.places)} kwrated=3 kva=3 kwhrated=12 %stored=70"
    lines += [rng.choice(CONTROLS), f"{battery} {rng.choice(BATTERIES)}"]
    lines += [rng.choice(["", "set loadmult=0.8", "set controlmode=time"])]
    return "\n".join([*lines, "set voltagebases=[12.47 0.48 0.416 0.24 0.208]\ncalcv\n"])


@pytest.mark.parametrize("seed", range(18))
def test_a_random_model_runs_as_in_opendss(tmp_path, seed):
    mode, (day, hour) = ("daily", "yearly", "duty")[seed % 3], divmod(7 * seed, 24)
    keys = {
        "time.start": f"2024-01-{day + 1:02}T{hour:02}:00:00Z",
        "time.duration": "24h",
        "time.step": ("30min", "20min")[seed % 2],
    }
    model = busy_model(seed, mode)
    if seed % 4:
        keys["load.shapes"] = mode
    else:
        model += f"set mode={mode}\n"
    run = run_model(tmp_path, model, OWN | keys)
    start_s = 3600 * (hour + 24 * day * (mode == "yearly"))
    assert_equals_opendss(run, tmp_path / "master.dss", mode, start_s, rel=1e-3)


@pytest.mark.parametrize(
    "points",
    [
        "hour=[0 6 6 18 24] mult=[0.2 0.2 1 0.6 0.2]",
        "hour=[0 3 6 18 24] mult=[0.2 0.5 1 0.6 0.2] interpolation=edge",
        "hour=[0 3 6 18 24] mult=[0.2 0.5 1 0.6 0.9]",
    ],
)
def test_a_shape_with_its_own_hours(tmp_path, points):
    model = f"{SITE}new loadshape.s npts=5 interval=0 {points}\nedit load.site daily=s"
    run = run_model(tmp_path, model, OWN | {"time.duration": "30h", "time.step": "50min"})
    assert_equals_opendss(run, tmp_path / "master.dss", "daily")


@pytest.mark.parametrize("mode", ["model", "off"])
def test_one_control_over_one_and_three_phases_has_a_solution(tmp_path, mode):
    lateral = SITE + "new line.spur end.1 farm.1 phases=1\n"
    small = "new pvsystem.small bus1=farm.1 phases=1 kv=7.2 pmpp=20 kva=25\n"
    large = "new pvsystem.large bus1=end kv=12.47 pmpp=50 kva=60\n"
    control = "new expcontrol.c vreg=0.99 slope=20 vregtau=0\n"
    run = run_model(tmp_path, lateral + small + large + control, {"control.voltage": mode})
    assert (len(run.record.layout.nodes), run.passed) == (7, True)
    assert not any("voltage base" in note for note in run.record.manifest.notes)
    scenario_of(tmp_path, lateral + large + small + control * (mode == "model"))
    assert_equals_opendss(run, tmp_path / "master.dss", "daily")


def test_it_replays_and_runs_the_same_through_the_brokers(tmp_path):
    keys = OWN | {"time.duration": "6h", "time.step": "30min"}
    direct = run_model(tmp_path, busy_model(2, "yearly") + "set mode=yearly\n", keys)
    looped = gridloop.run(tmp_path / "scenario.toml", tmp_path / "looped", keys)
    (tmp_path / "master.dss").unlink()
    again = gridloop.run(direct.record.scenario_path, tmp_path / "again", direct=True)
    assert any('set load.shapes = "yearly"' in note for note in direct.record.manifest.notes)
    for table in ("head", "device_kw"):
        assert direct.table(table) == looped.table(table) == again.table(table)


ROOF = "new pvsystem.roof bus1=end kv=12.47 kva=100 pmpp=80 pf=-0.9\n"


def test_the_scenarios_own_sun_and_inverters_join_in(tmp_path):
    (tmp_path / "sun.csv").write_text("time,sun\n2024-01-01T00:00Z,0.5\n2024-01-01T00:01Z,1.1\n")
    keys = {"solar.trace.file": str(tmp_path / "sun.csv"), "solar.trace.unit": "pu"}
    run = run_model(tmp_path, SITE + ROOF, OWN | keys | {"solar.penetration": 0.2})
    kw = column(run, "device_kw", "roof")
    assert kw == pytest.approx([-40, -48, -56, -64, -72, -80], abs=0.01)
    added = run.record.layout.inverters.ids[1]
    assert column(run, "device_kw", added) == pytest.approx(kw / 4, abs=0.01)
    assert column(run, "head", "kw") == pytest.approx(100 + 1.25 * kw, abs=0.05)
    assert column(run, "head", "kvar") == pytest.approx(-0.484 * kw - 0.2, abs=0.1)
    assert run.summary["solar_curtailed_kwh"] == pytest.approx(0, abs=1e-3)


def test_nothing_pretends_to_command_the_models_devices(tmp_path):
    path, _ = scenario_of(tmp_path, SITE + ROOF)
    assert '"roof"' in refusal(load_project, path, OWN | {"external.devices": ["roof"]})
    engine = Engine(load_project(path, OWN).setups[0].controller.control)
    override = commands.Override(device="roof", kw=0.0, duration_s=10)
    for command in (commands.SetMode(voltage="local"), override):
        with pytest.raises(commands.Refused, match="model's own controls"):
            engine.prepare(command, 0.0)
