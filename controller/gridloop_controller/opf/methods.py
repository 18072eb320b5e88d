"""Runs one of the four methods on a grid, and says what its answer is worth."""

from dataclasses import dataclass, replace
from typing import Literal

import numpy as np

from gridloop_controller.opf import sdp, socp
from gridloop_controller.opf.gradient import Collapsed, Gradient
from gridloop_controller.opf.linearised import SolverFailed
from gridloop_controller.opf.neighbours import Neighbours
from gridloop_controller.opf.problem import Answer, Feeder, Objective, Problem
from gridloop_feeders.model.grid import Grid
from gridloop_feeders.powerflow.admittance import Switching

Method = Literal["socp", "sdp", "gradient", "distributed"]
C1_LOWEST_PU = 0.9  # as in Gan's Table 6.1; a margin found at a lower voltage holds at a higher
LIMIT_TOLERANCE_PU = 1e-4


@dataclass(frozen=True)
class Options:
    method: Method = "gradient"
    objective: Objective = "loss"
    pv: float = 1.0
    load: float = 1.0
    curtail: bool = True
    fixed_capacitors: bool = False
    modified: bool = False
    packet_loss: float = 0.0
    seed: int = 0


@dataclass(frozen=True, eq=False)
class Outcome:
    feeder: Feeder
    problem: Problem
    status: Literal["optimal", "feasible", "bound", "infeasible", "failed"]
    message: str
    answer: Answer | None = None
    is_bound: bool = False  # whether the answer's cost is a lower bound on every dispatch's
    c1_margin: float | None = None


def optimise(
    grid: Grid, switching: Switching, options: Options, wider_pu: tuple[float, float] | None = None
) -> Outcome:
    """Solve one problem; with the limits `wider_pu` if no dispatch is found within the grid's."""
    free = not options.fixed_capacitors
    feeder = Feeder.of(grid, switching, free_capacitors=free)
    feeder = feeder.balanced() if options.method == "socp" else feeder.simplest()
    feeder = feeder if options.method == "gradient" else feeder.grounded()
    problem = _problem(feeder, options)
    # Gradient projection also tells the relaxations where to take their loads' tangents.
    try:
        local = Gradient(feeder.sweep, tolerance=1e-7).solve(problem)
    except Collapsed:
        return Outcome(feeder, problem, "failed", "The sweep finds no power flow at this load.")
    missed = _missed(problem, local)
    if missed and wider_pu:
        return optimise(replace(grid, limits_pu=wider_pu), switching, options)
    # Buses that cannot all be satisfied never agree, so they are not asked to.
    if options.method == "gradient" or (options.method == "distributed" and missed):
        return _searched(feeder, problem, local)
    if options.method == "distributed":
        buses = Neighbours(problem, options.packet_loss, options.seed)
        return _searched(feeder, problem, buses.solve(problem))
    outcome = _relaxed(feeder, problem, options, local, missed)
    if options.method == "sdp":
        return outcome
    whole = Feeder.of(grid, switching, free_capacitors=free, reduction="switches").simplest()
    if whole.model.size > len(whole.model.buses):  # unbalanced only where it carries no load
        whole = feeder
    margin = socp.c1_margin(_problem(whole, options), min(C1_LOWEST_PU, grid.limits_pu[0]))
    return replace(outcome, c1_margin=margin)


def _problem(feeder: Feeder, options: Options) -> Problem:
    sun_kw = options.pv * feeder.grid.inverters.kw
    return feeder.problem(
        feeder.loads(options.load), sun_kw, options.objective, curtail=options.curtail
    )


def _missed(problem: Problem, answer: Answer) -> str | None:
    """Name the node that is farthest outside its limits, if any is."""
    pu = problem.band.read(answer.voltage)
    excess = problem.band.excess(pu)
    if excess.max(initial=0) <= LIMIT_TOLERANCE_PU:
        return None
    worst = int(np.argmax(excess))
    name = problem.model.network.node_names[problem.band.node[worst]]
    return f"At best node {name} is at {pu[worst]:.4f} pu, {excess[worst]:.4f} pu outside."


def _searched(feeder: Feeder, problem: Problem, answer: Answer) -> Outcome:
    if missed := _missed(problem, answer):
        return Outcome(
            feeder, problem, "infeasible", f"No dispatch was found within the limits. {missed}"
        )
    message = "A local optimum." if answer.converged else "Within the limits, but not yet settled."
    return Outcome(feeder, problem, "feasible", message, answer)


def _relaxed(
    feeder: Feeder, problem: Problem, options: Options, local: Answer, missed: str | None
) -> Outcome:
    try:
        if options.method == "socp":
            answer = socp.solve_socp(problem, modified=options.modified, near=local.dispatch)
        else:
            answer = sdp.solve_sdp(problem, near=local.dispatch)
    except SolverFailed as failure:
        message = f"The solver stopped without an answer ({failure}). {missed or 'Try gradient.'}"
        return Outcome(feeder, problem, "failed", message)
    if answer is None:
        what = "OPF-m" if options.modified else "The relaxation"
        message = f"{what} proves that no dispatch meets its limits. {missed or ''}"
        return Outcome(feeder, problem, "infeasible", message.strip())
    # OPF-m is a narrower problem, so its optimum is a dispatch but bounds nothing.
    is_bound = not options.modified
    if not ((socp if options.method == "socp" else sdp).is_exact(answer) and answer.converged):
        instead = "--modified or gradient" if is_bound and options.method == "socp" else "gradient"
        message = "The relaxation is not exact, so this is a lower bound and not a dispatch. "
        message += f"There may be none. {missed}" if missed else f"For one, use {instead}."
        return Outcome(feeder, problem, "bound", message, answer, True)
    if is_bound:
        message = "The relaxation is exact, so no dispatch is better."
        return Outcome(feeder, problem, "optimal", message, answer, True)
    return Outcome(feeder, problem, "feasible", "The optimum of OPF-m, which is exact.", answer)
