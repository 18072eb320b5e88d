"""One optimal power flow on a user's feeder, with its answer checked in the AC plant."""

import math
from contextlib import closing
from dataclasses import asdict, dataclass, field, replace
from datetime import UTC, datetime
from pathlib import Path
from typing import Any, Literal, get_args

import numpy as np

from gridloop_controller.opf.methods import Method, Options, Outcome, optimise
from gridloop_controller.opf.problem import Answer, Feeder, Objective
from gridloop_feeders.base.errors import Problems
from gridloop_feeders.inputs.models import read_model
from gridloop_feeders.model.devices import Batteries
from gridloop_feeders.model.grid import Grid
from gridloop_feeders.model.timeline import Timeline
from gridloop_feeders.opendss.equipment import model_devices
from gridloop_feeders.opendss.extract import extract_network
from gridloop_feeders.opendss.script import Script, with_source_pu
from gridloop_feeders.plant.snapshot import PlantState, Snapshot
from gridloop_feeders.powerflow.admittance import Switching
from gridloop_feeders.powerflow.branchflow.tree import OutsideAssumptions

USUAL_LIMITS_PU = (0.95, 1.05)  # ANSI C84.1, range A
WIDE_LIMITS_PU = (0.9, 1.1)  # EN 50160
LOSS_AGREEMENT = 0.005  # between a method and the plant
VOLTAGE_AGREEMENT_PU = 2e-4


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

    Taps are where the regulators settle with the inverters giving no vars.

    Args:
        model: A bundled name, an OpenDSS master file or a scenario file.
        method: `gradient`, `socp`, `sdp` or `distributed`.
        objective: `loss`, which counts curtailment too, or `import` at the head.
        pv: Multiplies each inverter's kW, from 0 to 1.
        load: Multiplies each load.
        source_pu: The source's voltage; by default the model's.
        limits_pu: The lowest and highest voltage of a served node; by default the scenario's, or
            0.95 and 1.05.
        curtail: Whether solar may be curtailed.
        fixed_capacitors: Leave the capacitors as they settled.
        modified: For `socp`: solve Gan's OPF-m.
        packet_loss: For `distributed`: the share of messages that is lost.
        seed: Of those losses.

    Raises:
        InputError: For bad input, or a feeder outside the method's assumptions.
    """
    options = Options(
        method=method,
        objective=objective,
        pv=pv,
        load=load,
        curtail=curtail,
        fixed_capacitors=fixed_capacitors,
        modified=modified,
        packet_loss=packet_loss,
        seed=seed,
    )
    _check(options, source_pu, limits_pu)
    script, grid, own_limits = _read(model, source_pu)
    grid = replace(grid, limits_pu=(limits_pu[0], limits_pu[1]) if limits_pu else grid.limits_pu)
    # A published feeder may miss the usual limits just as it stands, whatever its devices do.
    as_written = not own_limits and limits_pu is None and source_pu is None and load == 1
    try:
        return _solve(script, grid, options, WIDE_LIMITS_PU if as_written else None)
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
        from gridloop.scenario.check import read_scenario

        world = build_case(read_scenario(model), model).world
        script, inverters, limits = world.script, world.grid.inverters, world.grid.limits_pu
        used, site = np.unique(inverters.site, return_inverse=True)
        sites, inverters = tuple(world.grid.sites[i] for i in used), replace(inverters, site=site)
    else:
        script, limits = read_model(model), USUAL_LIMITS_PU
        devices = model_devices(script)
        sites, inverters = devices.sites, devices.inverters
    if source_pu is not None:
        script = with_source_pu(script, source_pu)
    moment = Timeline(datetime.fromtimestamp(0, UTC), 1.0, 1)
    grid = Grid(extract_network(script), sites, inverters, Batteries.none(), limits, moment)
    return script, grid, is_scenario


def _solve(
    script: Script, grid: Grid, options: Options, wider_pu: tuple[float, float] | None
) -> OpfResult:
    network, inverters = grid.network, grid.inverters
    with closing(Snapshot(script, grid)) as plant:
        if not plant.settle_at(options.load, np.minimum(options.pv * inverters.kw, inverters.kva)):
            what = "the power flow has no solution at this load and sun."
            raise script.error(None, what, "Lower --load or --pv.")
        switching = Switching.of(network, plant.taps, plant.capacitors)
        outcome = optimise(grid, switching, options, wider_pu)
        limits = outcome.feeder.grid.limits_pu
        notes = [*script.notes, *network.notes]
        if limits != grid.limits_pu:
            usual, wider = ("{} to {} pu".format(*pair) for pair in (grid.limits_pu, limits))
            notes.append(f"No dispatch was found within {usual}, so the limits are {wider}.")
        if not len(inverters):
            notes.append("The feeder has no inverters. A scenario file can add them.")
        result = OpfResult(
            model=script.name,
            method=options.method,
            objective=options.objective,
            status=outcome.status,
            message=outcome.message,
            exact=False,
            limits_pu=limits,
            taps={
                r.name: float(tap) for r, tap in zip(network.regulators, plant.taps, strict=True)
            },
            uncontrolled=plant.state(),
            c1_margin=outcome.c1_margin,
            notes=tuple(notes),
        )
        if outcome.answer is None:
            return result
        result = _with_figures(result, outcome, outcome.answer)
        if outcome.status == "bound":
            return result
        return _confirmed(result, outcome.feeder, outcome.answer, plant)


def _with_figures(result: OpfResult, outcome: Outcome, answer: Answer) -> OpfResult:
    base, controls = outcome.problem.model.base_kva, outcome.problem.controls
    sun = controls.low.real.sum() if result.objective == "import" else 0.0
    objective_kw = float(answer.cost + sun) * base
    return replace(
        result,
        loss_kw=float(answer.loss) * base,
        curtailed_kw=max(controls.curtailed(answer.dispatch), 0.0) * base,
        objective_kw=objective_kw,
        bound_kw=objective_kw if outcome.is_bound else None,
        cone_gap=answer.gap if result.method == "socp" else None,
        rank_ratio=answer.gap if result.method == "sdp" else None,
        iterations=answer.iterations,
    )


def _confirmed(result: OpfResult, feeder: Feeder, answer: Answer, plant: Snapshot) -> OpfResult:
    """Add the dispatch to the result, if the plant agrees with it."""
    grid, network, base = feeder.grid, feeder.grid.network, feeder.model.base_kva
    kva = answer.dispatch * base
    if not plant.dispatch(kva, feeder.capacitors):
        message = "OpenDSS finds no power flow at the answer."
        return replace(result, status="failed", message=message, bound_kw=None)
    volts, state = feeder.model.network_voltage_v(answer.voltage), plant.state()
    own_pu = network.gauge.magnitude_pu(volts)[grid.served]
    error_pu = float(np.abs(own_pu - plant.served_pu()).max(initial=0))
    result = replace(result, plant=state, voltage_error_pu=error_pu)
    same_loss = (
        abs(answer.loss * base - state.loss_kw) <= LOSS_AGREEMENT * state.loss_kw + 1e-6 * base
    )
    if not (same_loss and error_pu <= VOLTAGE_AGREEMENT_PU):
        message = (
            f"OpenDSS does not confirm the answer: it finds a loss of {state.loss_kw:.3f} kW, "
            f"and voltages up to {error_pu:.5f} pu away."
        )
        return replace(result, status="failed", message=message, bound_kw=None)
    capacitors = (f"capacitor.{network.capacitors[index].name}" for index in feeder.capacitors)
    powers = ({"kw": round(s.real, 6) + 0.0, "kvar": round(s.imag, 6) + 0.0} for s in kva.tolist())
    nodes = (network.node_names[node] for node in grid.served)
    return replace(
        result,
        exact=True,
        dispatch=dict(zip((*grid.inverters.ids, *capacitors), powers, strict=True)),
        voltage_pu=dict(zip(nodes, own_pu.tolist(), strict=True)),
    )
