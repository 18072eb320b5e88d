"""Connects the rows of a table to the feeder, at a load or at a bus's phases."""

import math
import re
import unicodedata
from collections.abc import Iterable
from functools import cached_property

import numpy as np

from gridloop_feeders.base.arrays import Indices, Vector
from gridloop_feeders.base.names import nearest, quoted
from gridloop_feeders.inputs.tables.rows import LISTED, Rows
from gridloop_feeders.model.network import GROUND, Network, Site

_CONNECTIONS = {"": None, "wye": False, "y": False, "star": False, "ln": False} | dict.fromkeys(
    ("delta", "d", "ll", "split", "splitphase"), True
)


class _Misplaced(Exception):
    """What is wrong with a row's place, and the remedy."""


def _key(name: str) -> str:
    return unicodedata.normalize("NFKC", name).lower()


def _nodes_in(phases: str) -> list[int]:
    """Read `1.2.3`, `abc` or `B-C`."""
    letters = re.sub(r"[\s.,;/+&-]|phases?|l(?=\d)|n$", "", phases.lower().removesuffix(".0"))
    if not re.fullmatch("[abc123]{1,3}", letters) or len(set(letters)) < len(letters):
        raise _Misplaced(f"the phases are {quoted(phases)}.", "Write them as a, bc, abc or 1.2.3.")
    return ["abc123".index(letter) % 3 + 1 for letter in letters]


class Places:
    """The distinct sites in use on one feeder."""

    def __init__(self, network: Network) -> None:
        self.network = network
        self._sites: dict[Site, int] = {}
        self._loads = {_key(name): index for index, name in enumerate(network.loads.names)}

    @property
    def sites(self) -> tuple[Site, ...]:
        return tuple(self._sites)

    def add(self, sites: Iterable[Site]) -> Indices:
        """Take sites into use, and return their indices."""
        return np.array([self._sites.setdefault(s, len(self._sites)) for s in sites], np.intp)

    def is_live(self, sites: tuple[Site, ...]) -> np.ndarray:
        legs = self.network.legs(sites)
        return np.bincount(legs.site, self.network.live[legs.plus], len(sites)) > 0

    @cached_property
    def served_kw(self) -> Vector:
        """Each load's kW, or 0 where it is dead or generates."""
        loads = self.network.loads
        return np.maximum(loads.kw, 0) * self.is_live(loads.sites)

    def of_rows(self, rows: Rows) -> list[Site | None]:
        """Return each row's site, rejecting the rows that name none."""
        keys = list(zip(*map(rows.text, ("at_load", "bus", "phases", "conn")), strict=True))
        counted = self._counts_phases(keys)
        if counted and any(bus and "." not in bus and ph == "3" for _, bus, ph, _ in set(keys)):
            rows.table.notes.append('phases "3" was read as three phases; write "c" for the third')
        found: dict[tuple[str, ...], Site | _Misplaced] = {}
        for index, (load, bus, phases, conn) in enumerate(keys):
            if (key := keys[index]) not in found:
                suggest = len(rows.faults) < LISTED
                try:
                    found[key] = self._site(load, bus, phases, conn, counted, suggest)
                except _Misplaced as fault:
                    found[key] = fault
            if isinstance(outcome := found[key], _Misplaced):
                rows.reject_row(index, *outcome.args)
        return [site if isinstance(site := found[key], Site) else None for key in keys]

    @cached_property
    def _buses(self) -> dict[str, dict[int, int]]:
        """For each bus, the index of each of its node numbers."""
        network = self.network
        buses: dict[str, dict[int, int]] = {_key(name): {} for name in network.bus_names}
        names = [_key(name) for name in network.bus_names]
        for node, (bus, number) in enumerate(
            zip(network.node_bus, network.node_number, strict=True)
        ):
            buses[names[bus]][int(number)] = node
        return buses

    def _counts_phases(self, keys: list[tuple[str, ...]]) -> bool:
        """Say whether a lone digit counts the phases, as in OpenDSS, or names one of them."""
        for _, bus, phases, _ in set(keys):
            listed = re.search(r"[123]\D?[123]", phases)
            if listed or (phases == "2" and {1, 2, 3} <= set(self._buses.get(_key(bus), ()))):
                return False
        return True

    def _site(
        self, load: str, bus: str, phases: str, conn: str, counted: bool, suggest: bool
    ) -> Site:
        if load:
            name = _key(load).removeprefix("load.")
            if name not in self._loads:
                raise _unknown("load", load, self._loads, suggest)
            site = self.network.loads.sites[self._loads[name]]
            if bus and _key(bus).partition(".")[0] != _key(site.bus):
                what = f"load {quoted(load)} is at bus {quoted(site.bus)}, not {quoted(bus)}."
                raise _Misplaced(what, "Give `at_load` or `bus`, not both.")
            return site
        if not bus:
            raise _Misplaced("it has no place.", "Fill in `at_load`, or `bus` and `phases`.")
        name, _, suffix = _key(bus).removesuffix(".0").partition(".")
        if name not in self._buses:
            raise _unknown("bus", name, self._buses, suggest)
        word = re.sub(r"\W", "", conn.lower())
        if word not in _CONNECTIONS:
            raise _Misplaced(f"`conn` is {quoted(conn)}.", "Use wye, delta or split.")
        have = self._phases_at(self._buses[name])
        if suffix:
            numbers = _nodes_in(suffix.removesuffix(".4"))
        elif not phases or (counted and phases.removesuffix(".0") == str(len(have))):
            numbers = have
        else:
            numbers = _nodes_in(phases)
        if not numbers or not set(numbers) <= set(have):
            what = f"bus {quoted(name)} has phases {'.'.join(map(str, have))} only."
            raise _Misplaced(what, "Use those.")
        return self._connect(self._buses[name], numbers, _CONNECTIONS[word])

    def _phases_at(self, nodes: dict[int, int]) -> list[int]:
        return sorted(n for n in nodes if n <= 3 and nodes[n] not in self._neutrals)

    @cached_property
    def _neutrals(self) -> set[int]:
        return set(self.network.neutrals.tolist())

    def _connect(self, nodes: dict[int, int], numbers: list[int], delta: bool | None) -> Site:
        network, ends = self.network, [nodes[number] for number in numbers]
        bus, kv = network.bus_names[network.node_bus[ends[0]]], network.node_base_v[ends[0]] / 1e3
        against = int(network.gauge.minus[ends[0]])
        ungrounded = against != GROUND and against not in self._neutrals
        turn = network.voltage_v[ends[0]] * network.voltage_v[ends[-1]].conjugate()
        split = len(ends) == 2 and abs(np.angle(turn)) > np.radians(160)
        delta = (ungrounded or split) if delta is None else delta
        if delta and len(ends) == 1:
            what = f"at bus {quoted(bus)} it must connect between phases, but only one is given."
            raise _Misplaced(what, "Give two or three phases.")
        if ungrounded and not delta:
            raise _Misplaced(f"bus {quoted(bus)} has no neutral.", "Connect it in delta.")
        line_kv = float(kv * (2 if split else math.sqrt(3)))
        if delta:
            return Site(bus, tuple(numbers), 1 if len(ends) == 2 else 3, True, line_kv)
        neutral = next((number for number, node in nodes.items() if node in self._neutrals), 0)
        return Site(bus, (*numbers, neutral), len(ends), False, line_kv if ends[1:] else float(kv))


def _unknown(kind: str, name: str, known: Iterable[str], suggest: bool) -> _Misplaced:
    close = nearest(_key(name), known) if suggest else None
    remedy = (
        f"Did you mean {quoted(close)}?" if close else f"Use the name of a {kind} in the model."
    )
    return _Misplaced(f"the feeder has no {kind} {quoted(name)}.", remedy)
