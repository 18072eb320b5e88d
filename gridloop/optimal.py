"""One optimal power flow on a user's feeder, with its answer checked in the AC plant."""

import math
from contextlib import closing
from dataclasses import asdict, dataclass, field, replace
from datetime import UTC, datetime
from pathlib import Path
from typing import Any, Literal, get_args

import numpy as np

from gridloop.controller.opf.methods import Method, Options, Outcome, optimise
from gridloop.controller.opf.problem import Objective, capacitor_sites
from gridloop.feeders.admittance import Switching
from gridloop.feeders.arrays import Phasors
from gridloop.feeders.branchflow_tree import OutsideAssumptions
from gridloop.feeders.devices import Batteries
from gridloop.feeders.errors import InputError, Problems, problem
from gridloop.feeders.grid import Grid, Timeline
from gridloop.feeders.opendss.equipment import model_devices
from gridloop.feeders.opendss.extract import extract_network
from gridloop.feeders.opendss.script import Script, read_script, with_source_pu
from gridloop.feeders.opendss.snapshot import Snapshot

USUAL_LIMITS_PU, WIDE_LIMITS_PU = (0.95, 1.05), (0.9, 1.1)
LOSS_AGREEMENT = 0.005  # between a method and the plant
VOLTAGE_AGREEMENT_PU = 2e-4


@dataclass(frozen=True)
class PlantState:
    """What OpenDSS finds. The voltages are those of the served nodes."""

    loss_kw: float
    head_kw: float
    head_kvar: float
    voltage_min_pu: float | None
    voltage_max_pu: float | None


@dataclass(frozen=True)
class OpfResult:
    """The answer of `opf`. Only with the status `optimal` or `feasible` has it a dispatch.

    Power drawn from the grid is positive, so a producing inverter and a capacitor are negative.
    """

    model: str
    method: str
    objective: str
    status: Literal["optimal", "feasible", "bound", "infeasible", "failed"]
    message: str
    exact: bool  # the answer is a true power flow within the limits, as the plant confirms
    limits_pu: tuple[float, float]
    taps: dict[str, float]
    uncontrolled: PlantState  # with no vars from the inverters, and capacitors as they were
    loss_kw: float | None = None  # by the method itself
    curtailed_kw: float | None = None
    objective_kw: float | None = None  # loss plus curtailment, or import
    bound_kw: float | None = None  # no dispatch has a lower objective
    c1_margin: float | None = None
    cone_gap: float | None = None
    rank_ratio: float | None = None
    iterations: int = 0
    plant: PlantState | None = None  # at the dispatch
    voltage_error_pu: float | None = None  # the most by which `voltage_pu` is off the plant's
    dispatch: dict[str, dict[str, float]] | None = None  # `kw` and `kvar` of each device
    voltage_pu: dict[str, float] | None = field(default=None, repr=False)
    notes: tuple[str, ...] = ()

    def to_dict(self) -> dict[str, Any]:
        """Return the result as JSON holds it, in which an infinite C1 margin is None."""
        return asdict(self) | ({"c1_margin": None} if self.c1_margin == math.inf else {})


def opf(
    model: str | Path,
    method: Method = "gradient",
    *,
    objective: Objective = "loss",
    pv: float = 1.0,
    load: float = 1.0,
    source_pu: float | None = None,
    limits_pu: tuple[float, float] | None = None,
    curtail: bool = True,
    fixed_capacitors: bool = False,
    modified: bool = False,
    packet_loss: float = 0.0,
    seed: int = 0,
) -> OpfResult:
    """Set a feeder's inverters and capacitors for least loss or least import.

    `model` is a bundled name, an OpenDSS master file or a scenario file. `pv` multiplies each
    inverter's kW, and `load` each load. Taps are where the regulators settle with the inverters
    giving no vars. `modified` asks `socp` for OPF-m; `packet_loss` and `seed` are for
    `distributed`. Raises InputError for bad input, or a feeder outside the method's assumptions.
    """
    options = Options(
        method, objective, pv, load, curtail, fixed_capacitors, modified, packet_loss, seed
    )
    _check(options, source_pu, limits_pu)
    script, grid, own_limits = _read(model, source_pu)
    grid = replace(grid, limits_pu=(limits_pu[0], limits_pu[1]) if limits_pu else grid.limits_pu)
    # A published feeder may miss the usual limits just as it stands, whatever its devices do.
    as_written = not own_limits and limits_pu is None and source_pu is None and load == 1
    try:
        return _solve(str(model), script, grid, options, WIDE_LIMITS_PU if as_written else None)
    except OutsideAssumptions as outside:
        raise outside.about(model, method) from None


def _check(
    options: Options, source_pu: float | None, limits_pu: tuple[float, float] | None
) -> None:
    low, high = limits_pu or USUAL_LIMITS_PU
    methods, objectives = get_args(Method), get_args(Objective)
    rules = [
        ("method", options.method, options.method in methods, f"Use one of {', '.join(methods)}."),
        ("objective", options.objective, options.objective in objectives, "Use loss or import."),
        ("pv", options.pv, 0 <= options.pv <= 1, "Give a fraction of the rating, from 0 to 1."),
        ("load", options.load, 0 <= options.load <= 100, "Give a multiplier from 0 to 100."),
        ("source-pu", source_pu, source_pu is None or 0.5 <= source_pu <= 1.5, "Give 0.5 to 1.5."),
        (
            "limits-pu",
            limits_pu,
            0.5 <= low <= high <= 1.5,
            "Give the lower first, both 0.5 to 1.5.",
        ),
        (
            "packet-loss",
            options.packet_loss,
            0 <= options.packet_loss < 1,
            "Give 0 or more, under 1.",
        ),
        ("seed", options.seed, options.seed >= 0, "Give a whole number, 0 or more."),
    ]
    problems = Problems()
    for name, value, valid, remedy in rules:
        if not valid:
            problems.add(f"--{name}", None, f"it cannot be {value!r}.", remedy)
    for name, given, method in (
        ("modified", options.modified, "socp"),
        ("packet-loss", options.packet_loss, "distributed"),
    ):
        if given and options.method != method:
            problems.add(f"--{name}", None, f"it applies only to {method}.", "Leave it out.")
    problems.raise_any()


def _read(model: str | Path, source_pu: float | None) -> tuple[Script, Grid, bool]:
    """Return the feeder, its inverters, and whether it came with voltage limits."""
    is_scenario = Path(model).suffix.lower() == ".toml"
    if is_scenario:
        from gridloop.scenario.build import build_case
        from gridloop.scenario.file import read_scenario

        world = build_case(read_scenario(model), model).world
        script, inverters, limits = world.script, world.grid.inverters, world.grid.limits_pu
        used, site = np.unique(inverters.site, return_inverse=True)
        sites, inverters = tuple(world.grid.sites[i] for i in used), replace(inverters, site=site)
    else:
        script, limits = read_script(model), USUAL_LIMITS_PU
        devices = model_devices(script)
        sites, inverters = devices.sites, devices.inverters
    if source_pu is not None:
        script = with_source_pu(script, source_pu)
    moment = Timeline(datetime.fromtimestamp(0, UTC), 1.0, 1)
    grid = Grid(extract_network(script), sites, inverters, Batteries.none(), limits, moment)
    return script, grid, is_scenario


def _solve(
    name: str, script: Script, grid: Grid, options: Options, wider_pu: tuple[float, float] | None
) -> OpfResult:
    network = grid.network
    with closing(_Plant(script, grid, options)) as plant:
        outcome = optimise(grid, plant.switching, options, wider_pu)
        answer, limits = outcome.answer, outcome.feeder.grid.limits_pu
        notes = [*script.notes, *network.notes]
        if limits != grid.limits_pu:
            notes.append(
                "No dispatch keeps this model within {} to {} pu, so the limits are {} to {} pu.".format(
                    *grid.limits_pu, *limits
                )
            )
        if not len(grid.inverters):
            notes.append("The feeder has no inverters. A scenario file can add them.")
        taps = dict(
            zip((r.name for r in network.regulators), plant.switching.taps.tolist(), strict=True)
        )
        result = OpfResult(
            *(name, options.method, options.objective, outcome.status, outcome.message),
            *(False, limits, taps, plant.uncontrolled),
            c1_margin=outcome.c1_margin,
            notes=tuple(notes),
        )
        if answer is None:
            return result
        base, controls = outcome.problem.model.base_kva, outcome.problem.controls
        sun = controls.low.real.sum() if options.objective == "import" else 0.0
        objective_kw = float(answer.cost + sun) * base
        result = replace(
            result,
            loss_kw=float(answer.loss) * base,
            curtailed_kw=max(controls.curtailed(answer.dispatch), 0.0) * base,
            objective_kw=objective_kw,
            bound_kw=objective_kw if outcome.is_bound else None,
            cone_gap=answer.gap if options.method == "socp" else None,
            rank_ratio=answer.gap if options.method == "sdp" else None,
            iterations=answer.iterations,
        )
        return result if outcome.status == "bound" else _confirmed(result, outcome, plant)


def _confirmed(result: OpfResult, outcome: Outcome, plant: "_Plant") -> OpfResult:
    """Add the dispatch to the result, if the plant agrees with it."""
    assert outcome.answer is not None and result.loss_kw is not None
    feeder, grid = outcome.feeder, outcome.feeder.grid
    network, served = grid.network, grid.served
    kva = outcome.answer.dispatch * feeder.model.base_kva
    state, plant_pu = plant.apply(kva, feeder.capacitors)
    own_pu = network.gauge.magnitude_pu(feeder.model.network_voltage_v(outcome.answer.voltage))[
        served
    ]
    error_pu = float(np.abs(own_pu - plant_pu).max(initial=0))
    if state is None:
        return replace(
            result, status="failed", message="OpenDSS finds no power flow at the answer."
        )
    result = replace(result, plant=state, voltage_error_pu=error_pu)
    allowed_kw = LOSS_AGREEMENT * state.loss_kw + 1e-6 * feeder.model.base_kva
    if not (abs(result.loss_kw - state.loss_kw) <= allowed_kw and error_pu <= VOLTAGE_AGREEMENT_PU):
        message = (
            f"OpenDSS does not confirm the answer: it finds a loss of {state.loss_kw:.3f} kW, "
            f"and voltages up to {error_pu:.5f} pu away."
        )
        return replace(result, status="failed", message=message, bound_kw=None)
    ids = [
        *grid.inverters.ids,
        *(f"capacitor.{network.capacitors[c].name}" for c in feeder.capacitors),
    ]
    powers = ({"kw": round(s.real, 6) + 0.0, "kvar": round(s.imag, 6) + 0.0} for s in kva.tolist())
    nodes = (network.node_names[node] for node in served)
    return replace(
        result,
        exact=True,
        dispatch=dict(zip(ids, powers, strict=True)),
        voltage_pu=dict(zip(nodes, own_pu.tolist(), strict=True)),
    )


class _Plant:
    """OpenDSS, with a site for each inverter and for each unit of each capacitor."""

    def __init__(self, script: Script, grid: Grid, options: Options) -> None:
        network, inverters = grid.network, grid.inverters
        banks = [capacitor_sites(network, index) for index in range(len(network.capacitors))]
        self._grid, self._sizes = grid, np.array([len(bank) for bank in banks], dtype=np.intp)
        sites = (*grid.sites, *(site for bank in banks for site in bank))
        self._circuit = circuit = Snapshot(script, replace(grid, sites=sites))
        self.close = circuit.close
        circuit.scale_loads(float(options.load))
        self._set(-np.minimum(options.pv * inverters.kw, inverters.kva) + 0j, np.zeros(len(banks)))
        if not (circuit.settle() or self._solve_held(np.zeros(0, np.intp))):
            circuit.close()
            what = "the power flow has no solution at this load and sun."
            raise InputError(problem(script.name, None, what, "Lower --load or --pv."))
        self.switching = Switching.of(network, circuit.taps, circuit.capacitors)
        self.uncontrolled = self._read()[0]

    def apply(self, kva: Phasors, capacitors: np.ndarray) -> tuple[PlantState | None, np.ndarray]:
        """Solve with the inverters, and then these capacitors, drawing `kva`."""
        count, kvar = len(self._grid.inverters), np.zeros(len(self._sizes))
        kvar[capacitors] = kva[count:].imag
        self._set(kva[:count], kvar)
        converged = self._solve_held(capacitors)
        state, pu = self._read()
        return state if converged else None, pu

    def _solve_held(self, capacitors_out: np.ndarray) -> bool:
        self._circuit.hold(capacitors_out)
        self._circuit.restart()
        return self._circuit.solve(0.0)

    def _set(self, inverter_kva: Phasors, capacitor_kvar: np.ndarray) -> None:
        kva = np.zeros(len(self._grid.sites), complex)
        np.add.at(kva, self._grid.inverters.site, inverter_kva)
        kva = np.append(
            kva, 1j * np.repeat(capacitor_kvar / np.maximum(self._sizes, 1), self._sizes)
        )
        self._circuit.set_sites(kva.real.copy(), kva.imag.copy())

    def _read(self) -> tuple[PlantState, np.ndarray]:
        circuit, grid = self._circuit, self._grid
        pu, head = (
            grid.network.gauge.magnitude_pu(circuit.voltage_v())[grid.served],
            circuit.head_kva(),
        )
        span = (float(pu.min()), float(pu.max())) if len(pu) else (None, None)
        return PlantState(circuit.loss_kw(), head.real, head.imag, *span), pu
