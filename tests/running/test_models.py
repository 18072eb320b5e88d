"""A model means in a run what it means in OpenDSS. Figures are from OpenDSSDirect.py 0.9.4."""

import numpy as np
import pytest

from support.model_runs import DAY, LINE, SITE, SOURCE, column, run_model, texts

DAILY = DAY | {"load.shapes": "daily"}
OWN = {"control.voltage": "model"}
ROOF = "new pvsystem.roof bus1=end kv=12.47 kva=100 pmpp=80 "
SHED = "new storage.shed bus1=end kv=12.47 kwrated=50 kva=50 kwhrated=500 %stored=90 "
SHAPE = "new loadshape.s npts=4 interval=6 "
LONG = SOURCE + f"new line.main head end {LINE} length=25\nnew load.site bus1=end kv=12.47 pf=1 "
CURVE = (
    "edit vsource.source pu=1.03\n"
    "new xycurve.vv npts=5 xarray=[0.5 0.98 1 1.02 1.5] yarray=[0.5 0.5 0 -0.5 -0.5]\n"
    "new invcontrol.vv mode=voltvar vvc_curve1=vv refreactivepower=varmax"
)
SHAVE = (
    "\nnew storagecontroller.shave element=line.main monphase=avg modedischarge=peakshave "
    "kwtarget=70"
)
HEAD_KW, HEAD_KVAR = ("head", "kw"), ("head", "kvar")
ROOF_KW, ROOF_KVAR = ("device_kw", "roof"), ("device_kvar", "roof")

CASES = {
    "a generator's shape": (
        SHAPE + "mult=[0 1 0 0]\nnew generator.hydro bus1=end kv=12.47 kw=80 pf=1 daily=s",
        DAILY,
        HEAD_KW,
        [100, 100, 20, 100],
    ),
    "the source's shape": (
        SHAPE + "mult=[1 1.04 0.96 1]\nedit vsource.source daily=s",
        DAILY,
        ("voltage_pu", "end.1"),
        [1, 1, 1.04, 0.96],
    ),
    "a sag on a source with a shape": (
        SHAPE + "mult=[1 1.04 0.96 1]\nedit vsource.source daily=s",
        DAILY
        | {"events": [{"kind": "voltage_sag", "source_pu": 0.9, "at": "12h", "duration": "6h"}]},
        ("voltage_pu", "end.1"),
        [1, 1, 0.9, 0.96],
    ),
    "source_pu on a source with a shape": (
        SHAPE + "mult=[1 1.04 0.96 1]\nedit vsource.source daily=s",
        DAILY | {"feeder.source_pu": 1.02},
        ("voltage_pu", "end.1"),
        [1.02] * 4,
    ),
    "qmult": (
        SHAPE + "mult=[1 1 1 1] qmult=[0.2 1 0.5 0]\nedit load.site kvar=50 daily=s",
        DAILY,
        HEAD_KVAR,
        [-0.2, 9.8, 49.8, 24.8],
    ),
    "qmult in kvar, scaled and stepped": (
        SHAPE + "mult=[9 9 9 9] qmult=[0 20 10 5] useactual=yes\nedit load.site daily=s",
        DAILY | {"load.scale": 2, "events": [{"kind": "load_step", "factor": 3, "at": "18h"}]},
        HEAD_KVAR,
        [9.8, -0.2, 39.8, 59.8],
    ),
    "duty falls back on daily": (
        SHAPE + "mult=[0.2 1 0.6 0.4]\nedit load.site duty=s\n"
        "new load.shop bus1=end kv=12.47 kw=100 pf=1 daily=s",
        DAY | {"load.shapes": "duty"},
        HEAD_KW,
        [80, 40, 200, 120],
    ),
    "a capacitor's clock": (
        "new capacitor.bank bus1=end kv=12.47 kvar=300 states=[0]\nnew capcontrol.clock "
        "capacitor=bank element=line.main type=time onsetting=8 offsetting=20 delay=0 delayoff=0",
        {"time.start": "2024-01-01T12:00:00Z", "time.duration": "24h", "time.step": "1h"},
        ("capacitors", "bank"),
        [1] * 8 + [0] * 12 + [1] * 4,
    ),
    "%pmpp": (ROOF + "%pmpp=50", {}, ROOF_KW, [-40] * 6),
    "an opened PVSystem": (ROOF + "\nopen pvsystem.roof 1", {}, HEAD_KW, [100] * 6),
    "an opened load, and one closed again": (
        "new load.shop bus1=end kv=12.47 kw=30\nopen load.site\nopen load.shop\nclose load.shop",
        {},
        HEAD_KW,
        [30] * 6,
    ),
    "irradiance": (ROOF + "irradiance=0.5", {}, ROOF_KW, [-40] * 6),
    "kvarmaxabs": (
        ROOF + "kvarmax=10 kvarmaxabs=10\nedit vsource.source pu=1.07",
        {"control.voltage": "ieee1547"},
        ROOF_KVAR,
        [10] * 5,
    ),
    "kvarmax": (
        ROOF + "kvarmax=5 kvarmaxabs=10\nedit vsource.source pu=0.93",
        {"control.voltage": "local"},
        ROOF_KVAR,
        [-5] * 5,
    ),
    "pf": (ROOF + "pf=-0.9", OWN, ROOF_KVAR, [38.7] * 6),
    "InvControl": (ROOF + "kvarmax=60 kvarmaxabs=60\n" + CURVE, OWN, ROOF_KVAR, [30] * 3),
    "a battery's state": (SHED + "state=discharging %discharge=80", OWN, HEAD_KW, [60] * 6),
    "StorageController": (SHED + SHAVE, OWN | {"control.loads": "flatten"}, HEAD_KW, [70] * 6),
    "a trip of the model's own inverter": (
        ROOF + "kvar=-20",
        OWN | {"events": [{"kind": "inverter_trip", "at": "20s", "duration": "20s"}]},
        HEAD_KVAR,
        [19.8, 19.8, -0.2, -0.2, 19.8, 19.8],
    ),
    "a fault's time counts from the start": (
        "new fault.f bus1=end phases=3 r=1555 ontime=25",
        {"time.start": "2024-01-01T12:00:00Z"},
        HEAD_KW,
        [100] * 4 + [200] * 2,
    ),
}


@pytest.mark.parametrize("case", CASES)
def test_what_the_model_sets_acts(tmp_path, case):
    text, keys, where, expected = CASES[case]
    run = run_model(tmp_path, SITE + text, keys)
    tolerance = 1e-3 if where[0] == "voltage_pu" else 0.6 if case == "InvControl" else 0.15
    assert column(run, *where)[-len(expected) :] == pytest.approx(expected, abs=tolerance)
    assert run.passed


def test_a_model_with_no_lines_has_no_losses(tmp_path):
    run = run_model(tmp_path, SOURCE + "new load.site bus1=head kv=12.47 kw=100 pf=1")
    assert column(run, *HEAD_KW) == pytest.approx(100, abs=0.01)
    assert run.summary["loss_kwh"] == 0


def test_a_feeder_that_needs_its_solar_runs(tmp_path):
    solar = "new pvsystem.field bus1=end kv=12.47 kva=4500 pmpp=4500"
    run = run_model(tmp_path, f"{LONG} kw=5000 vminpu=0.1 vlowpu=0.05\n{solar}")
    assert column(run, *HEAD_KW) == pytest.approx(512.6, abs=0.3)
    assert column(run, "voltage_pu", "end.1") == pytest.approx(0.975, abs=1e-3)


def test_a_collapse_fails_the_run(tmp_path):
    events = [{"kind": "load_step", "factor": 3, "at": "10s"}]
    run = run_model(tmp_path, f"{LONG} kw=1500 vminpu=0.1 vlowpu=0.05", {"events": events})
    assert not run.passed
    assert "5 of 6 steps have no solution" in run.faults[0].text


HUNTS = (
    "new capacitor.bank bus1=end kv=12.47 kvar=3000\nnew capcontrol.volts capacitor=bank "
    "element=line.main terminal=2 type=voltage ptratio=60 onsetting=120.2 offsetting=120.6"
)


def test_a_capacitor_that_hunts_runs_and_is_named(tmp_path):
    run = run_model(tmp_path, SITE + HUNTS, {"time.duration": "10min"})
    assert run.passed
    assert set(column(run, "capacitors", "bank")) == {0, 1}
    assert any("hunt" in note for note in run.record.manifest.notes)
    run = run_model(tmp_path, SITE + HUNTS + " deadtime=0", DAY)
    assert [time_s for time_s, _ in texts(run, "hunting")] == [0]


def test_a_generator_holds_its_voltage_beside_a_switch(tmp_path):
    """OpenDSS's own iteration swings between two values here."""
    model = (
        f"{LONG} kw=2000\nnew line.sw end gen switch=yes\n"
        "new generator.g bus1=gen kv=12.47 kw=1000 model=3 vpu=0.98 maxkvar=3000 minkvar=-3000"
    )
    run = run_model(
        tmp_path, model, {"events": [{"kind": "load_step", "factor": 0.7, "at": "30s"}]}
    )
    assert column(run, "voltage_pu", "gen.1") == pytest.approx(0.98, abs=1e-3)


SPUR = f"{SITE}new line.spur end far {LINE}\nnew load.farm bus1=far kv=12.47 kw=200 pf=1\n"
FUSE = "new fuse.spur monitoredobj=line.spur ratedcurrent=15"
SURGE = {"kind": "load_step", "loads": ["farm"], "factor": 10, "at": "10s", "duration": "30s"}
SECONDS = {"time.step": "1s", "events": [SURGE]}


@pytest.mark.parametrize("mode", ["off", "ieee1547"])
@pytest.mark.parametrize(
    ("device", "at_s", "text"),
    [
        (FUSE + " action=close", 12, "fuse.spur blew, and opened line.spur"),
        (
            "new recloser.spur monitoredobj=line.spur phasetrip=15 groundtrip=15 shots=1\n"
            "new fuse.idle monitoredobj=line.spur ratedcurrent=500",
            11,
            "recloser.spur opened line.spur, and locked out",
        ),
        (
            "new relay.spur monitoredobj=line.spur phasetrip=15 phasecurve=definite shots=1\n"
            "new fuse.idle monitoredobj=line.spur ratedcurrent=500",
            11,
            "relay.spur opened line.spur",
        ),
    ],
)
def test_protection_is_an_event_and_its_outage_one_alarm(tmp_path, device, at_s, text, mode):
    barn = "new pvsystem.barn bus1=far kv=12.47 kva=100 pmpp=100\n"
    run = run_model(tmp_path, SPUR + barn + device, SECONDS | {"control.voltage": mode})
    assert texts(run, "protection") == [(at_s, text)]
    assert column(run, "plant", "loss_kw")[at_s:] == pytest.approx(0.019, abs=1e-3)
    barn_kw = column(run, "device_kw", "barn")
    assert (barn_kw[at_s - 1], *barn_kw[at_s:]) == pytest.approx([-100] + [0] * (60 - at_s), abs=1)
    assert [text for _, text in texts(run, "alarm")] == [
        "Switch spur open: 1 load(s) without supply"
    ]


def test_one_blown_phase_leaves_the_others_their_losses_and_loading(tmp_path):
    model = f"{SPUR}new load.pump bus1=far.2 phases=1 kv=7.2 kw=70 pf=1\n{FUSE} ratedcurrent=20\n"
    model = model.replace("new load.farm", "~ normamps=50\nnew load.farm")
    run = run_model(tmp_path, model, SECONDS | {"events": [SURGE | {"loads": ["pump"]}]})
    assert [text for _, text in texts(run, "protection")] == [
        "fuse.spur blew, and opened phase 2 of line.spur"
    ]
    served_kw = 100 + 200 * 2 / 3
    loss_kw = column(run, *HEAD_KW)[-1] - served_kw
    assert column(run, "plant", "loss_kw")[-1] == pytest.approx(loss_kw, abs=0.01)
    assert loss_kw > 0.1
    amps = 200 / 3 / 7.2
    assert column(run, "loading_pu", "line.spur")[-1] == pytest.approx(amps / 50, rel=0.01)


def test_a_recloser_tries_again_and_an_event_can_replace_a_fuse(tmp_path):
    recloser = "new recloser.spur monitoredobj=line.spur phasetrip=15 recloseintervals=[5 5 5]"
    run = run_model(tmp_path, SPUR + recloser, SECONDS | {"events": [SURGE | {"duration": "3s"}]})
    assert texts(run, "protection") == [
        (11, "recloser.spur opened line.spur"),
        (16, "recloser.spur closed line.spur"),
    ]
    assert column(run, *HEAD_KW)[[9, 15, 16]] == pytest.approx([300, 100, 300], abs=1)
    mended = {"kind": "switch", "line": "spur", "closed": True, "at": "50s"}
    run = run_model(tmp_path, SPUR + FUSE, SECONDS | {"events": [SURGE, mended]})
    assert column(run, *HEAD_KW)[[49, 50]] == pytest.approx([100, 300], abs=1)
    assert np.all(column(run, "plant", "loss_kw") < 30)


@pytest.mark.parametrize(("mode", "at_s"), [("off", 10), ("model", 0)])
def test_a_fuse_that_the_models_own_load_blows_is_reported(tmp_path, mode, at_s):
    barn = "new pvsystem.barn bus1=far kv=12.47 kva=50 pmpp=50\n"
    run = run_model(tmp_path, SPUR + barn + FUSE + " ratedcurrent=1", {"control.voltage": mode})
    assert texts(run, "protection") == [(at_s, "fuse.spur blew, and opened line.spur")]
    assert column(run, *HEAD_KW)[-1] == pytest.approx(100, abs=0.1)
    assert column(run, "device_kw", "barn")[-1] == pytest.approx(0, abs=1e-6)
