"""How far one step of a run was from the best that its inverters could have done."""

from dataclasses import dataclass, replace

import numpy as np

from gridloop_controller.opf.problem import Feeder
from gridloop_feeders.model.grid import Grid
from gridloop_feeders.model.signals import Measurement
from gridloop_feeders.powerflow.admittance import Switching
from gridloop_feeders.powerflow.branchflow.tree import OutsideAssumptions

MAX_BALANCED_NODES = 9000
MAX_MULTIPHASE_NODES = 400  # after the buses that only pass power on are eliminated
MODEL_ERROR_PU = 0.003


@dataclass(frozen=True)
class BoundGap:
    """One step beside its convex bound; or, with no numbers, the reason that it has none."""

    loss_kw: float | None = None
    curtailed_kw: float | None = None
    bound_kw: float | None = None  # on loss plus curtailment
    method: str | None = None  # "socp" or "sdp"
    exact: bool = False  # whether some dispatch reaches the bound
    reason: str | None = None

    @property
    def gap_kw(self) -> float | None:
        if self.loss_kw is None or self.curtailed_kw is None or self.bound_kw is None:
            return None
        return self.loss_kw + self.curtailed_kw - self.bound_kw


def bound_gap(grid: Grid, measurement: Measurement) -> BoundGap:
    """Bound the loss plus curtailment for the step's own loads, sun, taps and capacitors.

    A node that was outside its limits is allowed to stay there, so the step itself is among the
    dispatches that the bound covers.
    """
    loads = grid.network.loads
    three_phase = all(site.phases == 3 for site in (*loads.sites, *grid.sites))
    if len(grid.network.node_bus) > MAX_BALANCED_NODES or (
        not three_phase and len(grid.served) > MAX_MULTIPHASE_NODES
    ):
        return BoundGap(reason="The feeder is too large to bound in a report.")
    if not np.isfinite(measurement.head_kw):
        return BoundGap(reason="The head's power was not read at this step.")
    try:
        return _bound(grid, measurement)
    except OutsideAssumptions as outside:
        return BoundGap(reason=f"There is no convex bound, as {outside}")


def _bound(grid: Grid, m: Measurement) -> BoundGap:
    from gridloop_controller.opf import sdp, socp
    from gridloop_controller.opf.gradient import Gradient
    from gridloop_controller.opf.linearised import SolverFailed
    from gridloop_controller.opf.tracking import ModelFitter

    network, source = grid.network, grid.network.source

    def build(switching: Switching) -> Feeder:
        supplied = replace(grid, network=replace(network, source=source))
        return Feeder.of(supplied, switching).simplest().grounded()

    moment = ModelFitter(grid, build).fit(m, 30)
    error_pu = moment.error_pu[np.isfinite(moment.error_pu)]
    if moment.flow.converged and len(error_pu) and abs(error_pu.mean()) > MODEL_ERROR_PU / 3:
        # An error that all nodes share is the source's, which an event may have moved.
        source = replace(source, emf_v=source.emf_v * (1 + error_pu.mean()))
        moment = ModelFitter(grid, build).fit(m, 30)
        error_pu = moment.error_pu[np.isfinite(moment.error_pu)]
    problem, model = moment.problem, moment.feeder.model
    if not moment.flow.converged or np.sum(error_pu**2) > len(error_pu) * MODEL_ERROR_PU**2:
        return BoundGap(reason="The model does not reproduce this step's voltages.")
    balanced = model.size == len(model.buses)
    if not balanced and model.size > MAX_MULTIPHASE_NODES:
        return BoundGap(reason="The feeder is too large to bound in a report.")

    band, pu = problem.band, problem.band.read(moment.flow.voltage)
    band = replace(band, low=np.minimum(band.low, pu - 1e-5), high=np.maximum(band.high, pu + 1e-5))
    problem = replace(problem, band=band)
    search = Gradient(moment.feeder.sweep, tolerance=1e-6, max_iterations=100)
    search.start = moment.dispatch
    near = search.solve(problem).dispatch
    method = socp if balanced else sdp
    try:
        answer = (
            socp.solve_socp(problem, near=near) if balanced else sdp.solve_sdp(problem, near=near)
        )
    except SolverFailed:
        answer = None
    if answer is None:
        return BoundGap(reason="The solver could not solve this step's relaxation.")
    return BoundGap(
        loss_kw=float(moment.flow.loss * model.base_kva),
        curtailed_kw=max(problem.controls.curtailed(moment.dispatch), 0.0) * model.base_kva,
        bound_kw=answer.cost * model.base_kva,
        method="socp" if balanced else "sdp",
        exact=method.is_exact(answer) and answer.converged,
    )
