"""The four methods against each other, and against what each one promises."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.optimize import minimize

from gridloop_controller.opf import sdp, socp
from gridloop_controller.opf.gradient import Gradient
from gridloop_controller.opf.neighbours import Neighbours
from gridloop_controller.opf.problem import Controls
from gridloop_controller.opf.projection import project, project_within
from gridloop_feeders.powerflow.branchflow.sweep import linear_flow
from support.models import script_of
from support.opf import MIXED, bundled_grid, grid_of, problem_of, solar_at_every_load, worst_excess
from support.public_feeders import public_feeder


@pytest.fixture(scope="module")
def mixed(tmp_path_factory):
    return grid_of(script_of(tmp_path_factory.mktemp("mixed"), MIXED))


@pytest.mark.parametrize("seed", range(5))
def test_all_four_agree_on_a_generated_feeder(seed):
    rng = np.random.default_rng(seed)
    grid = bundled_grid(f"synthetic-balanced:40:{seed}")
    load = rng.uniform(0.3, 1.1, len(grid.network.loads.kw))
    feeder, problem = problem_of(grid, rng.uniform(), load)
    bound = socp.solve_socp(problem)
    assert socp.is_exact(bound)
    others = sdp.solve_sdp(problem), Gradient(feeder.sweep, 1e-7).solve(problem)
    for answer in (*others, Neighbours(problem, 0.3, seed).solve(problem)):
        assert answer.cost == pytest.approx(bound.cost, rel=2e-4)
        assert answer.voltage == pytest.approx(bound.voltage, abs=2e-4)


@pytest.mark.parametrize("objective", ["loss", "import"])
@pytest.mark.parametrize(("pv", "limits_pu"), [(0.3, (0.9, 1.1)), (1.0, (0.97, 1.02))])
def test_the_multiphase_methods_agree(mixed, objective, pv, limits_pu):
    feeder, problem = problem_of(replace(mixed, limits_pu=limits_pu), pv, objective=objective)
    bound = sdp.solve_sdp(problem)
    assert sdp.is_exact(bound)
    assert bound.converged
    flow = feeder.sweep.solve(problem.draws(bound.dispatch))
    assert bound.voltage == pytest.approx(flow.voltage, abs=1e-5)
    for answer in (Gradient(feeder.sweep, 1e-7).solve(problem), Neighbours(problem).solve(problem)):
        assert answer.cost == pytest.approx(bound.cost, abs=2e-3 * bound.loss)
        assert worst_excess(problem, answer.voltage) < 1e-5


def test_gradient_finds_what_a_general_solver_finds_by_differences(mixed):
    feeder, problem = problem_of(replace(mixed, limits_pu=(0.99, 1.02)), 0.9)
    controls = problem.controls

    def flow(x):
        return feeder.sweep.solve(problem.draws(x.view(complex)), tolerance=1e-13)

    def room(x):
        pu = problem.band.read(flow(x).voltage)
        circle = controls.rating**2 - np.abs(x.view(complex)) ** 2
        return np.concatenate([pu - problem.band.low, problem.band.high - pu, circle])

    general = minimize(
        lambda x: 100 * problem.cost(flow(x), x.view(complex)),
        controls.idle.view(float),
        method="SLSQP",
        bounds=list(zip(controls.low.view(float), controls.high.view(float), strict=True)),
        constraints={"type": "ineq", "fun": room},
        tol=1e-10,
    )
    answer = Gradient(feeder.sweep, 1e-7).solve(problem)
    assert -1e-5 < worst_excess(problem, answer.voltage) <= 0  # a limit binds
    assert answer.cost == pytest.approx(general.fun / 100, rel=1e-3)


def test_gradient_never_leaves_the_limits_once_it_is_inside(shared):
    grid = solar_at_every_load(public_feeder(shared, "ieee123")[1], 1.5)
    feeder, problem = problem_of(grid, 1.0)
    inside = []
    for _, point in zip(range(25), Gradient(feeder.sweep).iterates(problem), strict=False):
        afresh = feeder.sweep.solve(problem.draws(point.dispatch))
        inside.append(worst_excess(problem, afresh.voltage) <= 1e-7)
        assert np.all(np.abs(point.dispatch) <= problem.controls.rating + 1e-12)
    assert not inside[0]
    assert len(inside) > 10
    assert all(inside[4:])
    assert inside == sorted(inside)


def test_warm_and_hot_starts_save_work():
    grid = bundled_grid("synthetic-balanced:200")
    feeder, before = problem_of(grid, 0.5)
    after = feeder.problem(feeder.loads(1.05), 0.5 * grid.inverters.kw)
    best = socp.solve_socp(after).cost
    for make in (lambda: Gradient(feeder.sweep), lambda: Neighbours(before)):
        used = make()
        used.solve(before)
        warm, cold = used.solve(after), make().solve(after)
        assert warm.cost == pytest.approx(best, rel=1e-3)
        assert warm.iterations < cold.iterations


def test_news_travels_one_bus_a_round_and_not_at_all_without_messages():
    feeder, problem = problem_of(bundled_grid("sce56"), 0.5)
    model, power = feeder.model, problem.loads.power.copy()
    power[-1] *= 2
    changed = replace(problem, loads=replace(problem.loads, power=power))
    start = int(problem.loads.plus[-1])

    def reached(rounds, packet_loss):
        one, other = Neighbours(problem, packet_loss), Neighbours(problem, packet_loss)
        one.exchange(problem, rounds)
        other.exchange(changed, rounds)
        return set(np.flatnonzero(one.voltage != other.voltage).tolist())

    near = {start}
    for rounds in (1, 2, 3):
        near |= {b for bus in near for b in (model.buses[bus].parent, *model.children[bus])}
        assert reached(rounds, 0.0) == near
    assert reached(50, 1.0) == {start}


def test_an_inexact_relaxation_is_a_bound_and_opf_m_a_dispatch():
    feeder, problem = problem_of(bundled_grid("sce56", 1.06), 1.0)
    bound, modified = socp.solve_socp(problem), socp.solve_socp(problem, modified=True)
    local = Gradient(feeder.sweep, 1e-7).solve(problem)
    assert not socp.is_exact(bound)
    assert worst_excess(problem, feeder.sweep.solve(problem.draws(bound.dispatch)).voltage) > 1e-5
    assert socp.is_exact(modified)
    lossless = linear_flow(feeder.model, problem.draws(modified.dispatch))[0]
    assert problem.band.read(lossless).max() == pytest.approx(1.05, abs=1e-6)
    assert bound.cost < local.cost < modified.cost


@pytest.mark.parametrize("seed", range(4))
def test_projection_is_the_cone_program_that_it_stands_for(seed):
    import cvxpy as cp

    rng, count = np.random.default_rng(seed), 12
    rating = rng.uniform(0.5, 2, count)
    sun = rating * np.minimum(rng.uniform(0, 1.2, count), 1)
    controls = Controls(-sun - 1j * rating, 1j * rating * (np.arange(count) > 2), rating)
    controls = replace(controls, low=np.where(np.arange(count) > 2, controls.low, -1j * rating))
    wish, step = rng.normal(0, 2, (count, 2)) @ [1, 1j], rng.uniform(0.2, 3, count)
    rows = rng.normal(0, 1, (3, count, 2)) @ [1, 1j]
    bound = np.maximum((rows.conj() @ project(controls, wish)).real - 2, 0)
    found, _ = project_within(controls, wish, step, rows, bound, np.zeros(3))

    p, q = cp.Variable(count), cp.Variable(count)
    limits = [p >= controls.low.real, p <= 0, q >= controls.low.imag, q <= controls.high.imag]
    limits += [cp.SOC(rating, cp.vstack([p, q])), rows.real @ p + rows.imag @ q <= bound]
    distance = ((p - wish.real) ** 2 + (q - wish.imag) ** 2) @ (1 / step)
    cp.Problem(cp.Minimize(distance), limits).solve(solver=cp.CLARABEL)
    assert found == pytest.approx(p.value + 1j * q.value, abs=1e-3)
