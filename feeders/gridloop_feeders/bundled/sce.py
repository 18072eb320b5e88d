"""Two Southern California Edison feeders (Gan, Distributed Load Control, Tables 5.1 and 5.2)."""

import csv
from importlib.resources import files

import numpy as np

from gridloop_feeders.opendss.coordinates import Places
from gridloop_feeders.synthetic.tree_drawing import tree_layout

KV = 12
POWER_FACTOR = 0.9
NEAR_ZERO_OHM = 1e-6  # OpenDSS works with admittances, so no impedance can be exactly zero


def sce_model(name: str) -> tuple[list[str], Places]:
    """Return the OpenDSS commands and coordinates of `sce47` or `sce56`, at peak load."""
    stiff = " ".join(f"{key}={NEAR_ZERO_OHM}" for key in ("r1", "x1", "r0", "x0"))
    lines = _table(f"{name}_lines.csv")
    commands = [
        f"new circuit.{name} basekv={KV} pu=1 bus1=1 {stiff}",
        *(_line(**row) for row in lines),
        *(_device(**row) for row in _table(f"{name}_devices.csv")),
        f"set voltagebases=[{KV}]",
        "calcvoltagebases",
    ]
    return commands, _coordinates(lines)


def _table(file: str) -> list[dict[str, str]]:
    text = files("gridloop_feeders.bundled").joinpath(file).read_text(encoding="utf-8")
    return list(csv.DictReader(text.splitlines()))


def _line(from_bus: str, to_bus: str, r_ohm: str, x_ohm: str) -> str:
    r, x = float(r_ohm) or NEAR_ZERO_OHM, float(x_ohm) or NEAR_ZERO_OHM
    return (
        f"new line.{from_bus}_{to_bus} bus1={from_bus} bus2={to_bus} length=1 "
        f"r1={r} x1={x} r0={r} x0={x} c1=0 c0=0 normamps=0 emergamps=0"
    )


def _device(kind: str, bus: str, rating_mva: str) -> str:
    kva = float(rating_mva) * 1e3
    where = f"bus1={bus} phases=3 kv={KV}"
    if kind == "capacitor":
        return f"new capacitor.cap{bus} {where} kvar={kva:g}"
    if kind == "pv":
        return f"new pvsystem.pv{bus} {where} kva={kva:g} pmpp={kva:g} %cutin=0 %cutout=0"
    return (
        f"new load.load{bus} {where} kw={kva * POWER_FACTOR:g} pf={POWER_FACTOR} "
        "model=1 vlowpu=0 vminpu=0 vmaxpu=10"
    )


def _coordinates(lines: list[dict[str, str]]) -> Places:
    parent = np.zeros(len(lines) + 1, np.intp)
    for row in lines:
        parent[int(row["to_bus"]) - 1] = int(row["from_bus"]) - 1
    places = enumerate(tree_layout(parent).tolist(), start=1)
    return {str(bus): (x, y) for bus, (x, y) in places}
