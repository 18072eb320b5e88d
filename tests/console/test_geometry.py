from itertools import combinations
from types import SimpleNamespace

import numpy as np
import pytest

from gridloop.console.geometry import Tree, place
from gridloop.console.scene import scene
from gridloop.scenario.project import load_setup
from support.console import village


def placed(branches, bus_xy):
    layout = SimpleNamespace(buses=bus_xy, bus_xy=bus_xy, branches=branches, source_bus=0)
    return place(layout, Tree.of(layout))


def random_tree(rng, count):
    return [(int(rng.integers(max(bus - 6, 0), bus)), bus) for bus in range(1, count)]


@pytest.mark.parametrize("seed", range(20))
def test_a_one_line_diagram_has_no_crossings(seed):
    branches = random_tree(np.random.default_rng(seed), 60)
    xy, schematic = placed(branches, [None] * 60)
    assert schematic
    cells = {}  # the points of the lattice that each branch covers: up or down, then to the right
    for parent, child in branches:
        (x, y0), (x1, y1) = xy[[parent, child]].astype(int)
        cells[parent, child] = {(x, y) for y in range(min(y0, y1), max(y0, y1) + 1)} | {(x1, y1)}
    for one, other in combinations(branches, 2):
        assert set(one) & set(other) or not cells[one] & cells[other]
    assert len(np.unique(xy, axis=0)) == 60


def test_missing_buses_lie_between_known_ones_or_close_by():
    xy, schematic = placed([(0, 1), (1, 2), (2, 3), (1, 4)], [(0, 0), None, None, (30, 60), None])
    assert not schematic
    np.testing.assert_allclose(xy[:4], [(0, 0), (10, 20), (20, 40), (30, 60)], atol=1e-6)
    assert 0 < np.hypot(*(xy[4] - xy[1])) < 10


def test_a_placeholder_at_the_origin_does_not_shrink_the_map():
    points = [(0.0, 0.0), *((1e6 + 10 * bus, 2e6 + bus % 3) for bus in range(1, 30))]
    xy, _ = placed([(bus, bus + 1) for bus in range(29)], points)
    assert np.ptp(xy) < 400


@pytest.mark.parametrize("share", [0, 0.1, 0.5, 1])
def test_loops_and_islands_are_placed(share):
    rng = np.random.default_rng(1)
    branches = [*random_tree(rng, 40), (3, 30), (40, 41)]
    xy, _ = placed(
        branches, [tuple(rng.random(2)) if rng.random() < share else None for _ in range(43)]
    )
    assert xy.shape == (43, 2) and np.isfinite(xy).all()


def test_a_long_chain_and_a_lone_bus_are_placed():
    assert placed([(bus, bus + 1) for bus in range(4999)], [None] * 5000)[0][-1, 0] == 4999
    assert placed([], [(1.0, 1.0)])[0].shape == (1, 2)


def test_a_split_phase_service_is_on_its_primarys_phase(tmp_path):
    scenario, model = village(tmp_path), tmp_path / "feeder.dss"
    model.write_text(model.read_text().replace("[tee.1 house", "[tee.3 house"))
    layout = load_setup(scenario).feeder.manifest.layout
    phase = dict(zip(layout.nodes, scene("", layout)["phase"], strict=True))
    assert [phase[node] for node in ("tee.1", "tee.2", "house.1", "house.2")] == [0, 1, 2, 2]
