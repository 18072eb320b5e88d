"""Which quantities are metered, and how well."""

from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import Annotated, Any

import msgspec
import numpy as np

from gridloop_feeders.base.arrays import Indices, Mask, Vector
from gridloop_feeders.base.errors import InputError, problem
from gridloop_feeders.base.names import did_you_mean, nearest
from gridloop_feeders.base.sections import Duration, Section, doc
from gridloop_feeders.model.grid import Grid
from gridloop_feeders.model.signals import Measurement

_NODES, _LOADS, _NOISE = range(3)  # separate random streams


class MeterSettings(Section, frozen=True):
    """[meters]. By default every node's voltage is read exactly, and nothing is estimated."""

    voltage_share: Annotated[
        Annotated[float, msgspec.Meta(ge=0, le=1)] | None,
        doc("Share of the served nodes that have a voltage meter, chosen by the seed."),
    ] = None
    voltage_nodes: Annotated[
        tuple[str, ...], doc('Nodes such as `"83.1"`, or whole buses, that have a voltage meter.')
    ] = ()
    load_share: Annotated[
        float, doc("Share of the loads whose kW and kvar are metered.", ge=0, le=1)
    ] = 0.0
    loads: Annotated[tuple[str, ...], doc("Names of further loads that are metered.")] = ()
    noise_pu: Annotated[float, doc("Standard deviation of a voltage reading.", ge=0, le=0.1)] = 0.0
    power_noise: Annotated[
        float, doc("Standard deviation of a head or load reading, as a share of it.", ge=0, le=0.5)
    ] = 0.0
    dropout: Annotated[
        float, doc("Chance that a node's or a load's reading is lost at a step.", ge=0, le=1)
    ] = 0.0
    bias_pu: Annotated[
        dict[str, Annotated[float, msgspec.Meta(ge=-1, le=1)]],
        doc('Faulty meters and their errors, such as `{ "83.1" = 0.05 }`.'),
    ] = msgspec.field(default_factory=dict)
    use_inverters: Annotated[
        bool, doc("Whether the estimator also uses the voltages that inverters report.")
    ] = True
    load_uncertainty: Annotated[
        float,
        doc("How far an unmetered load may stray from the rest, as a share of its kW.", gt=0, le=5),
    ] = 0.3
    watch_topology: Annotated[
        bool | None,
        doc("Look for switches that differ from the model. On whenever voltages are estimated."),
    ] = None
    window: Annotated[
        Duration, doc("Readings are averaged this long, and over at least 5 steps, for alarms.")
    ] = Duration(20)
    switches: Annotated[
        bool | None, doc("Whether switches report their state. On unless voltages are estimated.")
    ] = None
    loading: Annotated[
        bool | None,
        doc(
            "Whether lines and transformers report their loading. On unless voltages are estimated."
        ),
    ] = None

    def __post_init__(self) -> None:
        if self.window > 86400:
            raise ValueError("`window` is at most 24h")

    @property
    def complete(self) -> bool:
        """Whether every voltage is read exactly, so that there is nothing to estimate."""
        flawed = self.noise_pu or self.power_noise or self.dropout or self.bias_pu
        chosen = (
            self.voltage_share is not None or self.voltage_nodes or self.load_share or self.loads
        )
        return not (flawed or chosen)

    @property
    def watches_topology(self) -> bool:
        return not self.complete if self.watch_topology is None else self.watch_topology


def metered_nodes(settings: MeterSettings, grid: Grid, seed: int) -> Mask:
    """Return which nodes have a voltage meter. Raises InputError for a name that is no node."""
    metered = np.full(len(grid.network.node_bus), settings.complete)
    share = settings.voltage_share
    if share is None:
        share = 0.0 if settings.voltage_nodes else 1.0
    metered[grid.served[_choose(len(grid.served), share, seed, _NODES)]] = True
    for key, names in (("voltage_nodes", settings.voltage_nodes), ("bias_pu", settings.bias_pu)):
        for nodes in _named(grid, key, names):
            metered[nodes] = True
    return metered


def metered_loads(settings: MeterSettings, grid: Grid, seed: int) -> Indices:
    """Raises InputError for a name that is no load."""
    names = grid.network.loads.names
    index = {name: number for number, name in enumerate(names)} if settings.loads else {}
    for name in (name for name in settings.loads if name.lower() not in index):
        remedy = did_you_mean(name, names, "Name one of the model's loads.")
        raise InputError(problem("meters.loads", None, f"there is no load {name!r}.", remedy))
    named = np.array([index[name.lower()] for name in settings.loads], np.intp)
    return np.union1d(_choose(len(names), settings.load_share, seed, _LOADS), named)


class RealMeters:
    """The meters of a field plant, which bring their own errors."""

    def __init__(self, settings: MeterSettings, grid: Grid) -> None:
        self.load_meters = metered_loads(settings, grid, seed=0)
        self._nodes = np.flatnonzero(metered_nodes(settings, grid, seed=0))

    def read(self, measurement: Measurement, extra_noise_pu: float = 0.0) -> Measurement:
        """Leave the phases of a device, which gives only their mean, to the estimator."""
        pu = measurement.voltage_pu
        return replace(measurement, voltage_pu=_only(pu, self._nodes, pu[self._nodes]))


class Meters:
    """Turns the plant's true values into readings. They depend on the seed and the step alone."""

    def __init__(self, settings: MeterSettings, grid: Grid, seed: int) -> None:
        self._settings, self._seed, self._exact = settings, seed, settings.complete
        wanted = {"switched": settings.switches, "loading_pu": settings.loading}
        self._unread: dict[str, Any] = {
            name: np.zeros(0)
            for name, on in wanted.items()
            if not (self._exact if on is None else on)
        }
        self.load_meters = metered_loads(settings, grid, seed)
        self._nodes = np.flatnonzero(metered_nodes(settings, grid, seed))
        self._sites = np.arange(len(grid.sites)) if self._exact else np.unique(grid.inverters.site)
        bias = np.zeros(len(grid.network.node_bus))
        faulty = _named(grid, "bias_pu", settings.bias_pu)
        for nodes, error_pu in zip(faulty, settings.bias_pu.values(), strict=True):
            bias[nodes] = error_pu
        self._bias_pu = bias[self._nodes]

    def read(self, measurement: Measurement, extra_noise_pu: float = 0.0) -> Measurement:
        """Return what the meters report: NaN where there is no meter or the reading was lost."""
        if self._unread:
            measurement = replace(measurement, **self._unread)
        if self._exact and not extra_noise_pu:
            return measurement
        true, settings = measurement, self._settings
        rng = np.random.default_rng([self._seed, _NOISE, true.step])
        noise_pu = float(np.hypot(settings.noise_pu, extra_noise_pu))

        def noise(count: int, deviation: float) -> Vector:
            return deviation * rng.standard_normal(count)

        def arrives(meters: Indices) -> Vector:
            return np.where(rng.random(len(meters)) < settings.dropout, np.nan, 1.0)

        nodes, sites, loads = self._nodes, self._sites, self.load_meters
        node_pu = np.abs(true.voltage_pu[nodes] + self._bias_pu + noise(len(nodes), noise_pu))
        site_pu = np.abs(true.site_pu[sites] + noise(len(sites), noise_pu))
        head_kw, head_kvar = (1 + noise(2, settings.power_noise)) * (true.head_kw, true.head_kvar)
        read = replace(
            true,
            head_kw=float(head_kw),
            head_kvar=float(head_kvar),
            voltage_pu=_only(true.voltage_pu, nodes, node_pu * arrives(nodes)),
            site_pu=_only(true.site_pu, sites, site_pu),
            relay_v=true.relay_v * (1 + noise(len(true.relay_v), noise_pu)),
        )
        if len(true.load_kw):
            arrived = arrives(loads)
            read.load_kw, read.load_kvar = (
                _only(
                    each, loads, each[loads] * (arrived + noise(len(loads), settings.power_noise))
                )
                for each in (true.load_kw, true.load_kvar)
            )
        return read


def _only(like: Vector, meters: Indices, readings: Vector) -> Vector:
    values = np.full(len(like), np.nan)
    values[meters] = readings
    return values


def _choose(count: int, share: float, seed: int, stream: int) -> Indices:
    """A larger share keeps the meters of a smaller one, so that a sweep compares like with like."""
    chosen = max(round(share * count), 1) if share else 0
    return np.sort(np.random.default_rng([seed, stream]).permutation(count)[:chosen])


def _named(grid: Grid, key: str, names: Iterable[str]) -> Sequence[list[int]]:
    """Return the nodes that each name stands for: itself, or the live ones of that bus."""
    network, found = grid.network, []
    for name in names:
        if (node := network.node_index.get(name.lower())) is not None:
            found.append([node])
        elif name.lower() in network.bus_names:
            at_bus = network.node_bus == network.bus_names.index(name.lower())
            found.append(np.flatnonzero(at_bus & network.live).tolist())
        else:
            near = nearest(name, network.node_names) or network.node_names[0]
            what = f"the feeder has no node or bus {name!r}."
            raise InputError(problem(f"meters.{key}", None, what, f"Name one such as {near!r}."))
    return found
