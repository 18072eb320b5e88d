"""Invented feeders of any size, named `synthetic:BUSES[:SEED]` or `synthetic-balanced:...`."""

import math
import re

import numpy as np

from gridloop_feeders.base.errors import InputError, problem
from gridloop_feeders.opendss.coordinates import Places
from gridloop_feeders.synthetic.conductors import CONDUCTORS
from gridloop_feeders.synthetic.design import (
    ALL_PHASES,
    KV,
    KVAR_PER_KW,
    POWER_FACTOR,
    FeederDesign,
    design_feeder,
)
from gridloop_feeders.synthetic.streets import grow_streets

MIN_BUSES = 10
MAX_BUSES = 200_000
FEEDER_BUSES = 2500  # a larger system is several feeders around one substation

_NAME = re.compile(r"synthetic(-balanced)?:([0-9]{1,9})(?::([0-9]{1,18}))?")
_HEAD = "sub"
_KV_TO_NEUTRAL = round(KV / math.sqrt(3), 4)
_POLE_KVA = (15, 25, 37.5, 50, 75)
_PAD_KVA = (75, 112.5, 150, 225, 300)
_SECONDARY_CODES = (
    "new linecode.triplex nphases=2 units=km rmatrix=[0.35 | 0.1 0.35] "
    "xmatrix=[0.2 | 0.11 0.2] cmatrix=[0 | 0 0] normamps=400 emergamps=500",
    "new linecode.quadruplex nphases=3 units=km r1=0.12 x1=0.09 r0=0.4 x0=0.25 c1=0 c0=0 "
    "normamps=450 emergamps=560",
    *(
        f"new xfmrcode.pole{i} phases=1 windings=3 kvs=[{_KV_TO_NEUTRAL} 0.12 0.12] "
        f"kvas=[{kva} {kva} {kva}] %rs=[0.6 1.2 1.2] xhl=2 xht=2 xlt=1.35 %imag=0.5 %noloadloss=0.2"
        for i, kva in enumerate(_POLE_KVA)
    ),
)


def synthetic_model(name: str) -> tuple[list[str], Places]:
    """Return the OpenDSS commands and coordinates (in metres) of the feeder with this name."""
    match = _NAME.fullmatch(name)
    if not match or not MIN_BUSES <= int(match[2]) <= MAX_BUSES:
        remedy = (
            f"Write synthetic:BUSES or synthetic:BUSES:SEED, with {MIN_BUSES} to "
            f"{MAX_BUSES} buses; or the same with synthetic-balanced."
        )
        raise InputError(problem(name, None, "no such feeder can be generated.", remedy))
    balanced, buses = bool(match[1]), int(match[2])
    rng = np.random.default_rng([int(match[3] or 0), buses])
    spare = buses - (1 if balanced else 2)  # the substation's own buses
    count = math.ceil(spare / FEEDER_BUSES)
    writer = _Writer(rng)
    for index in range(count):
        share = spare // count + (index < spare % count)
        customers = max(round(0.7 * share), 1) if balanced else (share - 2) // 4
        poles = share + 1 if balanced else share - 1 - 2 * customers
        streets = grow_streets(poles, min(np.radians(32), 0.9 * np.pi / count), rng)
        design = design_feeder(streets, customers, balanced, rng)
        writer.begin(design, f"f{index + 1}_" if count > 1 else "", 2 * np.pi * index / count)
        writer.balanced() if balanced else writer.unbalanced()
    supply = _stiff_supply() if balanced else _substation(writer.total_kw)
    codes = [wire.linecode(3, transposed=balanced) for wire in CONDUCTORS]
    if not balanced:
        codes += [*(wire.linecode(1) for wire in CONDUCTORS), *_SECONDARY_CODES]
        writer.places["grid"] = (-100.0, 0.0)
    bases = [f"set voltagebases=[115 {KV} 0.48 0.208]", "calcvoltagebases"]
    return [*supply, *codes, *writer.commands, *bases], writer.places


def _stiff_supply() -> list[str]:
    return [f"new circuit.synthetic basekv={KV} pu=1 bus1={_HEAD} r1=1e-6 x1=1e-6 r0=1e-6 x0=1e-6"]


def _substation(total_kw: float) -> list[str]:
    kva = 2500 * math.ceil(1.6 * total_kw / 2500)
    return [
        f"new circuit.synthetic basekv=115 pu=1.02 bus1=grid mvasc3={kva / 10} mvasc1={kva / 10}",
        f"new transformer.substation buses=[grid {_HEAD}] conns=[delta wye] kvs=[115 {KV}] "
        f"kvas=[{kva} {kva}] xhl=7 %loadloss=0.6",
    ]


class _Writer:
    """Writes the feeders of one substation, one after another."""

    def __init__(self, rng: np.random.Generator) -> None:
        self.commands: list[str] = []
        self.places: Places = {_HEAD: (0.0, 0.0)}
        self.total_kw = 0.0
        self._rng = rng

    def begin(self, design: FeederDesign, prefix: str, bearing: float) -> None:
        self._design, self._prefix = design, prefix
        self._xy_m = design.streets.xy @ [1, 1j] * np.exp(1j * bearing) * design.span_km * 1e3
        self._length_km = design.streets.span * design.span_km
        self._outlet = [_HEAD, *(f"{prefix}p{pole}" for pole in range(1, len(design.kw)))]
        self.total_kw += design.kw.sum()

    def balanced(self) -> None:
        """Constant-power loads on a transposed primary, with solar at a tenth of them."""
        design = self._design
        for pole in range(1, len(design.kw)):
            self._line(pole)
        served = np.flatnonzero(design.kw)
        for pole in served.tolist():
            self.commands.append(
                f"new load.{self._prefix}load{pole} bus1={self._outlet[pole]} kv={KV} "
                f"kw={design.kw[pole]} pf={POWER_FACTOR} vlowpu=0 vminpu=0 vmaxpu=10"
            )
        sunny = np.sort(self._rng.choice(served, math.ceil(len(served) / 10), replace=False))
        kw = round(0.5 * design.kw.sum() / len(sunny), 2)
        self.commands += [
            f"new pvsystem.{self._prefix}pv{pole} bus1={self._outlet[pole]} kv={KV} "
            f"pmpp={kw} kva={1.1 * kw:.2f} %cutin=0 %cutout=0"
            for pole in sunny.tolist()
        ]
        self._capacitor()

    def unbalanced(self) -> None:
        design = self._design
        midway = self._trunk_pole(0.45)
        self._regulator(0, "head", volts=124, delay_s=30)
        for pole in range(1, len(design.kw)):
            self._line(pole)
            if pole == midway:
                self._regulator(pole, "line", volts=123.5, delay_s=45)
            if design.kw[pole]:
                self._service(pole)
        self._capacitor()

    def _trunk_pole(self, share_of_drop: float) -> int:
        drop = self._design.drop_pu[self._design.trunk]
        return int(self._design.trunk[np.searchsorted(drop, share_of_drop * drop[-1])])

    def _place(self, bus: str, pole: int, offset_m: complex = 0) -> None:
        point = complex(self._xy_m[pole] + offset_m)
        self.places[bus] = round(point.real, 1), round(point.imag, 1)

    def _line(self, pole: int) -> None:
        design = self._design
        phase, wire = design.phase[pole], CONDUCTORS[design.conductor[pole]].name
        nodes, phases = ("", 3) if phase == ALL_PHASES else (f".{phase}", 1)
        start, end = self._outlet[design.streets.parent[pole]], self._outlet[pole]
        self._place(end, pole)
        self.commands.append(
            f"new line.{end} bus1={start}{nodes} bus2={end}{nodes} linecode={wire}_{phases} "
            f"length={self._length_km[pole]:.5f} units=km"
        )

    def _regulator(self, pole: int, role: str, volts: float, delay_s: int) -> None:
        """Put three single-phase regulators between the pole and all that it supplies."""
        start, end = self._outlet[pole], f"{self._prefix}{role}_out"
        kva = 500 * math.ceil(self._design.kw.sum() / 600)
        for phase, letter in enumerate("abc", start=1):
            name = f"{self._prefix}{role}_{letter}"
            self.commands += [
                f"new transformer.{name} phases=1 buses=[{start}.{phase} {end}.{phase}] "
                f"kvs=[{_KV_TO_NEUTRAL} {_KV_TO_NEUTRAL}] kvas=[{kva} {kva}] xhl=0.1 "
                "%loadloss=0.01",
                f"new regcontrol.{name} transformer={name} winding=2 vreg={volts} band=2 "
                f"ptratio=60 delay={delay_s}",
            ]
        self._outlet[pole] = end
        self._place(end, pole)

    def _service(self, pole: int) -> None:
        """Add a transformer, a service cable and the load: a business, or a few homes."""
        design, bus = self._design, self._outlet[pole]
        kw, commercial = design.kw[pole], design.commercial[pole]
        low, meter = f"{self._prefix}x{pole}", f"{self._prefix}m{pole}"
        sizes = _PAD_KVA if commercial else _POLE_KVA
        size = next((i for i, kva in enumerate(sizes) if kva >= 1.9 * kw), len(sizes) - 1)
        if commercial:
            rating = f"kvs=[{KV} 0.48] kvas=[{sizes[size]} {sizes[size]}] xhl=3 %loadloss=1.1"
            transformer, nodes, code = f"buses=[{bus} {low}] {rating}", "", "quadruplex"
            load = f"{self._prefix}business{pole} bus1={meter} phases=3 kv=0.48"
        else:
            buses = f"buses=[{bus}.{design.tapped[pole]} {low}.1.0 {low}.0.2]"
            transformer, nodes, code = f"xfmrcode=pole{size} {buses}", ".1.2", "triplex"
            load = f"{self._prefix}homes{pole} bus1={meter}.1.2 phases=2 kv=0.208"
        self.commands += [
            f"new transformer.{low} {transformer}",
            f"new line.{meter} bus1={low}{nodes} bus2={meter}{nodes} linecode={code} "
            f"length={self._rng.uniform(0.01, 0.025):.4f} units=km",
            f"new load.{load} kw={kw} pf={POWER_FACTOR} vminpu=0.85 vmaxpu=1.15",
        ]
        self._place(low, pole)
        self._place(meter, pole, 250 * design.span_km * np.exp(2j * np.pi * self._rng.random()))

    def _capacitor(self) -> None:
        """A fixed bank supplies a third of the peak vars, about the light-load need."""
        if kvar := 50 * round(self._design.kw.sum() * KVAR_PER_KW / 3 / 50):
            bus = self._outlet[self._trunk_pole(0.6)]
            self.commands.append(f"new capacitor.{self._prefix}bank bus1={bus} kv={KV} kvar={kvar}")
