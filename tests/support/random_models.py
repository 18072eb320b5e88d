"""Seeded models with every kind of connection, and OpenDSS's own answers for any model."""

import random
from dataclasses import dataclass, field

import numpy as np

# Each service is its transformers, then the loads that it may have, as `nodes phases conn kV`.
# {p} is its primary bus, {s} its secondary, and {a}, {b} and {c} are the phases in some order.
_SPLIT = ("1 1 wye 0.12", "2 1 wye 0.12", "1.2 1 delta 0.24", "1.2 1 wye 0.24", "1.2 2 wye 0.208")
_WYE = ("1.2.3 3 wye 0.48", "1.2.3 3 delta 0.48", "2 1 wye 0.277", "3.1 1 delta 0.48")
_DELTA = ("1.2.3 3 delta 0.48", "1.2 1 delta 0.48", "2.3 1 delta 0.48")
_FOUR_WIRE = ("1.2.3.4 3 wye 0.48", "1.4 1 wye 0.277", "3.4 1 wye 0.277", "1.2 1 delta 0.48")
_TAPPED = "phases=1 windings=3 xht=2 xlt=1.3"
SERVICES = {
    "delta-wye": (["buses=[{p} {s}] conns=[delta wye] kvs=[12.47 0.48]"], _WYE),
    "wye-wye by phase kV": (["buses=[{p} {s}] kvs=[7.2 0.277]"], _WYE),
    "delta-delta": (["buses=[{p} {s}] conns=[delta delta] kvs=[12.47 0.48]"], _DELTA),
    "floating wye-delta": (["buses=[{p}.1.2.3.4 {s}] conns=[wye delta] kvs=[12.47 0.48]"], _DELTA),
    "corner-grounded": (
        ["buses=[{p} {s}.1.2.0] conns=[delta delta] kvs=[12.47 0.48]"],
        ("1.2.0 3 delta 0.48", "1.2 1 delta 0.48", "2 1 wye 0.48"),
    ),
    "four-wire": (
        ["buses=[{p} {s}.1.2.3.4] conns=[delta wye] kvs=[12.47 0.48]", "{s}.4 {s}.0 r=2"],
        _FOUR_WIRE,
    ),
    "earthed by a reactor": (
        ["buses=[{p} {s}.1.2.3.4] conns=[delta wye] kvs=[12.47 0.48]", "{s}.4 {s}.0 r=0.001"],
        _WYE,
    ),
    "bank by line kV": (
        [f"phases=1 buses=[{{p}}.{n} {{s}}.{n}] kvs=[12.47 0.48]" for n in "123"],
        _WYE,
    ),
    "delta bank": (
        [f"phases=1 buses=[{{p}}.{n} {{s}}.{n}] kvs=[12.47 0.48]" for n in ("1.2", "2.3", "3.1")],
        _DELTA,
    ),
    "delta-wye bank": (
        [
            f"phases=1 buses=[{{p}}.{n} {{s}}.{n[0]}] kvs=[12.47 0.277]"
            for n in ("1.2", "2.3", "3.1")
        ],
        _WYE,
    ),
    "open wye-open delta": (
        [f"phases=1 buses=[{{p}}.{n[0]} {{s}}.{n}] kvs=[7.2 0.48]" for n in ("1.2", "2.3")],
        _DELTA,
    ),
    "open delta as phases=2": (
        ["phases=2 buses=[{p}.1.2.3 {s}.1.2.3] conns=[delta delta] kvs=[12.47 0.48]"],
        _DELTA,
    ),
    "between phases as phases=2": (
        ["phases=2 buses=[{p}.{a}.{b} {s}.1.2] conns=[delta delta] kvs=[12.47 0.24]"],
        ("1.2 1 delta 0.24",),
    ),
    "two phases in wye": (
        ["phases=2 buses=[{p}.{a}.{b} {s}.1.2] kvs=[12.47 0.48]"],
        ("1 1 wye 0.277", "1.2 2 wye 0.48", "1.2 1 delta 0.48"),
    ),
    "split-phase": ([_TAPPED + " buses=[{p}.{a} {s}.1.0 {s}.0.2] kvs=[7.2 0.12 0.12]"], _SPLIT),
    "split-phase between phases": (
        [_TAPPED + " buses=[{p}.{a}.{b} {s}.1.0 {s}.0.2] kvs=[12.47 0.12 0.12]"],
        _SPLIT,
    ),
    "bonded neutral": (
        [
            _TAPPED + " buses=[{p}.{a}.4 {s}.1.4 {s}.4.2] kvs=[7.2 0.12 0.12]",
            "{p}.4 {p}.0 r=10",
            "{p}.4 {s}.4 r=0.01",
        ],
        ("1.4 1 wye 0.12", "2.4 1 wye 0.12", "1.2 1 delta 0.24"),
    ),
    "neutral numbered 3": (
        [_TAPPED + " buses=[{p}.{a} {s}.1.3 {s}.3.2] kvs=[7.2 0.12 0.12]", "{s}.3 {s}.0 r=5"],
        ("1.3 1 wye 0.12", "2.3 1 wye 0.12", "1.2 1 delta 0.24"),
    ),
    "two-wire": (["phases=1 buses=[{p}.{a} {s}.1] kvs=[7.2 0.24]"], ("1 1 wye 0.24",)),
    "floating two-wire": (
        ["phases=1 buses=[{p}.{a}.{b} {s}.1.2] kvs=[12.47 0.24]"],
        ("1.2 1 delta 0.24",),
    ),
    "earthed two-wire": (
        ["phases=1 buses=[{p}.{a} {s}.1.2] kvs=[7.2 0.24]", "{s}.2 {s}.0 r=5"],
        ("1.2 1 wye 0.24",),
    ),
    "high leg": (
        [
            _TAPPED + " buses=[{p}.1 {s}.1.0 {s}.0.2] kvs=[7.2 0.12 0.12]",
            "phases=1 buses=[{p}.2 {s}.2.3] kvs=[7.2 0.24]",
        ],
        ("1.2.3 3 delta 0.24", "1 1 wye 0.12", "2.3 1 delta 0.24"),
    ),
}
_BASES = (
    "",
    "set voltagebases=[12.47]\ncalcv",
    "set voltagebases=[12.47 0.48 0.416 0.24 0.208]\ncalcv",
)


@dataclass
class RandomModel:
    lines: list[str] = field(default_factory=list)
    places: list[str] = field(default_factory=list)  # where and how each load is connected

    @property
    def text(self):
        return "\n".join(self.lines) + "\n"


def random_model(seed, services=4):
    """Return a healthy feeder, on which each load has nearly its rated voltage."""
    rng, model = random.Random(seed), RandomModel()
    add = model.lines.append
    add("clear\nnew circuit.random basekv=12.47 bus1=p0")
    for n, kind in enumerate(rng.sample(sorted(SERVICES), services), start=1):
        add(f"! {kind}")
        add(f"new line.p{n} p{rng.randrange(n)} p{n} length={rng.uniform(0.2, 2):.2f} units=km")
        parts, loads = SERVICES[kind]
        names = dict(zip("abc", rng.sample("123", 3), strict=True), p=f"p{n}", s=f"s{n}")
        for i, part in enumerate(part.format(**names) for part in parts):
            if "buses" in part:
                kvas = "150 " * (3 if "windings=3" in part else 2)
                add(f"new transformer.t{n}_{i} {part} kvas=[{kvas}] xhl=2")
            else:
                add(f"new reactor.r{n}_{i} {part} x=0 phases=1")
        bus = f"s{n}"
        if rng.random() < 0.5:
            wires = sorted({wire for load in loads for wire in load.split()[0].split(".")} - {"0"})
            ends, bus = ".".join(wires), f"h{n}"
            add(f"new line.s{n} phases={len(wires)} bus1=s{n}.{ends} bus2=h{n}.{ends} length=0.03")
        for i, load in enumerate(rng.sample(loads, rng.randint(1, len(loads)))):
            nodes, phases, conn, kv = load.split()
            model.places.append(f"bus1={bus}.{nodes} phases={phases} conn={conn} kv={kv}")
            power = f"kw={rng.uniform(1, 5):.2f} pf={rng.uniform(0.85, 1):.2f}"
            add(f"new load.l{n}_{i} {model.places[-1]} {power} model={rng.choice([1, 2, 5])}")
    add(rng.choice(_BASES))
    return model


class OpenDSS:
    """OpenDSSDirect.py reading a model's files by itself."""

    _engine = None

    def __init__(self, master, solve=True):
        from opendssdirect import dss

        if OpenDSS._engine is None:
            dss.Basic.AllowChangeDir(False)
            OpenDSS._engine = dss.NewContext()
        self.dss = OpenDSS._engine
        self.dss(f'redirect "{master}"')
        self.dss("set maxiterations=200 maxcontroliter=200 tolerance=1e-6")
        if solve:
            self.dss("solve")

    def series(self, mode, step_s, steps, start_s=0.0):
        """Yield after each step of its own time series, which ends early if its controls hunt.

        It moves its clock before it solves.
        """
        self.dss(f"set mode={mode} number=1 stepsize={step_s}s")
        self.dss(f"set hour={start_s // 3600:.0f} sec={start_s % 3600 - step_s}")
        for step in range(steps):
            try:
                self.dss.Solution.Solve()
            except self.dss.DSSException as error:
                assert "Max Control Iterations" in str(error)
                return
            assert self.dss.Solution.Converged()
            yield step

    def volts(self, node_names):
        circuit = self.dss.Circuit
        names = (name.lower() for name in circuit.YNodeOrder())
        found = dict(zip(names, np.array(circuit.YNodeVArray()).view(complex), strict=True))
        return np.array([found[name] for name in node_names])

    def head_kva(self):
        return -complex(*self.dss.Circuit.TotalPower())

    def drawn_kva(self, element):
        self.dss.Circuit.SetActiveElement(element)
        return np.array(self.dss.CktElement.Powers()).view(complex).sum()
