"""Voltage control at the pace of studies and of the field, with wrong models and hard limits.

    GRIDLOOP_TEST_DATA=FOLDER python benchmarks/field_pace.py [PART ...]

The parts are steps, delay, intervals, street, weak, tight, outage, commanded and elsewhere. With
no argument it runs them all, in about twenty minutes.
"""

import sys
import tempfile
from pathlib import Path

from voltage_control import CLOUDY, CLOUDY_HOUR, DATA, FEEDERS, report

import numpy as np  # isort: skip  (after the line above has chosen one thread)
from invcontrol import curve_kvar, invcontrol_kvar
from wrong_model import write_wrong_model

from gridloop.scenario.build import build_case
from gridloop.scenario.check import read_scenario

MODELS = DATA / "data" / "feeders"
IEEE123 = MODELS / "ieee" / "123Bus" / "IEEE123Master.dss"
STREET = DATA / "cases" / "street-transformer" / "scenario.toml"
NO_CARS = {"ev": None, "control.loads": "uncontrolled"}
FROM_ELEVEN = {"time.start": CLOUDY_HOUR["time.start"]}
SKIES = {
    "EPRI": {},
    "MIDC": {
        "solar.trace": {
            "file": str(DATA / "data" / "solar" / "pvlib" / "midc_20181014.txt"),
            "column": "Global PSP [W/m^2]",
            "start": "2019-06-03T00:00:00-07:00",
            "normalize": "peak",
            "outside": "zero",
        }
    },
    "synthetic": {"solar.trace": {"synthetic": "cloudy"}, "seed": 5},
}
_FOLDER = tempfile.TemporaryDirectory()


def wrong(master: Path, seed: int = 0) -> dict[str, object]:
    return {"control.model": write_wrong_model(master, Path(_FOLDER.name), 0.4, seed)}


def against_opendss(run, overrides: dict[str, object]) -> None:
    def table(name: str) -> np.ndarray:
        return run.table(name).drop(["time"]).to_pandas().to_numpy(float)

    world = build_case(read_scenario(CLOUDY, overrides), CLOUDY).world
    grid, kva = world.grid, world.grid.inverters.kva
    kvar, legs = table("device_kvar")[:, : len(kva)], grid.site_legs
    load, sun_kw = table("inputs")[:, 0], table("available_kw")
    theirs = invcontrol_kvar(world.script, grid, load, sun_kw, table("taps"))
    # A record has no voltages between phases, so only grounded inverters can be set on the curve.
    wye = np.flatnonzero([not grid.sites[site].delta for site in grid.inverters.site])
    site_pu = np.array(
        [np.bincount(legs.site, legs.share * pu[legs.plus]) for pu in table("voltage_pu")]
    )
    off_curve = (kvar - curve_kvar(site_pu[:, grid.inverters.site], kva))[:, wye] / kva[wye]
    print(
        f"{'':26} off its curve by {np.abs(off_curve).max():.2%} of kVA at most, "
        f"and off InvControl by {np.abs((kvar - theirs) / kva).max():.2%}"
    )


def steps() -> None:
    print("ieee123-cloudy with no cars; target: at most 15 node-minutes and 0.5% curtailed")
    for step in ("5min", "15min"):
        for mode in ("off", "ieee1547", "local", "coordinated"):
            keys = NO_CARS | {"time.step": step, "control.voltage": mode}
            look = (
                (lambda run, keys=keys: against_opendss(run, keys)) if mode == "ieee1547" else None
            )
            report(f"{step}, {mode}", keys, look=look)


def delay() -> None:
    print("One hour of ieee1547; target: the same with a link delay as without")
    keys = FROM_ELEVEN | NO_CARS | {"time.duration": "1h", "control.voltage": "ieee1547"}
    report("no delay", keys)
    report("10 s", keys | {"events": [{"kind": "link_delay", "at": "0s", "delay": "10s"}]})


def intervals() -> None:
    print("The whole case at 1 s with a model up to 40% off; target at 5min: 2, 200 and 0.5%")
    for interval in ("1s", "10s", "1min", "5min", "15min"):
        report(f"every {interval}", wrong(IEEE123) | {"control.interval": interval})


def street() -> None:
    print("90 kW of solar behind 50 kVA; target: a loading of at most 1.06")
    inverters = Path(_FOLDER.name) / "inverters.csv"
    inverters.write_text("id,at_load,kw,kva\nroof,homes,90,99\n")
    for sky in ("clear", "cloudy"):
        keys = {"solar.inverters": str(inverters), "solar.trace": {"synthetic": sky}}
        keys |= {"time.start": "2019-06-04T00:00:00-07:00", "time.duration": "12h"}
        for mode, interval in (("off", None), ("coordinated", None), ("coordinated", "5min")):
            more = {"control.voltage": mode, "control.interval": interval}
            report(f"{sky}, {mode} {interval or ''}", keys | more, path=STREET)


def weak() -> None:
    print("One cloudy hour; target: a quarter of off's node-minutes, at most 9% and 2% curtailed")
    for name, penetration in (("IEEE 34", 1.5), ("IEEE 13", 2.5)):
        case = {"feeder.model": str(MODELS / FEEDERS[name][0]), "solar.penetration": penetration}
        for step in ("1s", "30s"):
            for mode in ("off", "coordinated"):
                keys = CLOUDY_HOUR | case | {"time.step": step, "control.voltage": mode}
                report(f"{name}, {step}, {mode}", keys)
        report(f"{name}, 30s, warm_up=0", keys | {"control.coordinated.warm_up": "0s"})


def tight() -> None:
    print("From 11:00 for 150 min; target at 1.03: within 0.95 to 1.05 pu, under 60 taps")
    for high_pu, mode in ((1.03, "off"), *((pu, "coordinated") for pu in (1.02, 1.03, 1.04))):
        keys = {"time.duration": "150min", "feeder.voltage_limits_pu": [0.95, high_pu]}
        report(f"{high_pu}, {mode}", FROM_ELEVEN | keys | {"control.voltage": mode})


def outage() -> None:
    print("Sw4 open for 12 of 30 minutes, and a sag to 0.6 pu for a second")
    switch = {"kind": "switch", "at": "3min", "line": "Sw4", "closed": False, "duration": "12min"}
    sag = {"kind": "voltage_sag", "at": "3min", "source_pu": 0.6, "duration": "1s"}
    for event in (switch, sag):
        for mode in ("off", "ieee1547", "coordinated"):
            keys = {"time.duration": "30min", "events": [event], "control.voltage": mode}
            report(f"{event['kind']}, {mode}", FROM_ELEVEN | keys)


def commanded() -> None:
    print("The day at 10 s with a message each minute, and regulators on their relays or commanded")
    for mode in ("ieee1547", "coordinated"):
        for regulators in ("own", "commanded"):
            keys = {"control.voltage": mode, "control.regulators": regulators}
            report(f"{mode}, {regulators}", keys | {"time.step": "10s", "control.interval": "1min"})


def elsewhere() -> None:
    print("09:00 to 15:00 at 2 s with no cars; coordinated has a wrong model and a 5 min interval")
    for name in ("IEEE 13", "IEEE 34", "IEEE 37", "IEEE 123"):
        file, penetration = FEEDERS.get(name, (IEEE123, 1.5))
        keys = CLOUDY_HOUR | {"feeder.model": str(MODELS / file), "solar.penetration": penetration}
        keys |= {
            "time.start": "2019-06-03T09:00:00-07:00",
            "time.duration": "6h",
            "time.step": "2s",
        }
        for seed, (sky, trace) in enumerate(SKIES.items(), 1):
            report(f"{name}, {sky}, ieee1547", keys | trace | {"control.voltage": "ieee1547"})
            field = wrong(MODELS / file, seed) | {"control.interval": "5min"}
            report(f"{name}, {sky}, coordinated", keys | trace | field)


if __name__ == "__main__":
    each = (steps, delay, intervals, street, weak, tight, outage, commanded, elsewhere)
    parts = {part.__name__: part for part in each}
    for name in sys.argv[1:] or parts:
        parts.get(name, lambda: sys.exit(__doc__))()
