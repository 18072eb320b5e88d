import math

import numpy as np
import pytest

from gridloop_federates.loop.link_faults import FaultyLink
from gridloop_federates.loop.timing import Pace, Stopwatch
from gridloop_feeders.base.sections import Duration
from gridloop_feeders.plant.events import LinkDelay, LinkLoss


def test_the_pace_does_not_drift():
    pace = Pace(0.02, 3.0)
    assert pace.due(10**8) - pace.due(0) == pytest.approx(10**8 * 0.02 / 3, abs=1e-6)


def test_late_and_lost_answers_are_missed_deadlines():
    rows = []
    watch = Stopwatch(rows.append)
    for step, answer in enumerate([0.004, None, 0.030, 0.001]):
        due = step * 0.02
        watch.start(step, due + 0.001, due, due + 0.02)
        if answer is not None:
            watch.answered(step, due + 0.001 + answer)
    steps, latency, lateness, missed = zip(*rows, strict=True)
    assert (steps, missed, watch.missed) == ((0, 1, 2, 3), (False, True, True, False), 2)
    np.testing.assert_allclose(latency, [4, np.nan, 30, 1])
    np.testing.assert_allclose(lateness, 1)


def test_percentiles_are_within_half_a_percent():
    seconds, watch = np.random.default_rng(0).lognormal(-6, 1, 20_000), Stopwatch(lambda row: None)
    for step, latency in enumerate(seconds):
        watch.start(step, 0, 0, math.inf)
        watch.answered(step, latency)
    expected = np.percentile(seconds * 1e3, [50, 99, 100])
    np.testing.assert_allclose(list(watch.figures()["latency_ms"].values()), expected, rtol=0.005)


def through(events, steps, seed=0):
    link, arrived = FaultyLink(events, 1.0, seed), []
    for step in range(steps):
        arrived.append(link.arrived(step))
        link.send(step, step)
    return arrived


def test_a_delay_holds_setpoints_back_while_it_lasts():
    delay = LinkDelay(at=Duration(2), duration=Duration(3), delay=Duration(1.5))
    assert through([delay], 8) == [None, 0, 1, None, None, 2, 5, 6]


def test_loss_follows_its_fraction_and_its_seed():
    loss = [LinkLoss(at=Duration(0), fraction=0.3)]
    assert through(loss, 3000).count(None) == pytest.approx(900, abs=90)
    assert through(loss, 99) == through(loss, 99) != through(loss, 99, seed=1)
