import numpy as np
import pytest

from gridloop_controller.base.interfaces import Outlook
from gridloop_controller.loads.settings import SubstationSettings
from gridloop_controller.loads.substation import Substation
from support.street import car, street

# One feeder's valley is the other's higher peak, so each on its own charges at the wrong time.
LOADS = {"a": [0.6, 0.6, 0.5, 0.5, 0.5, 0.6, 0.6], "b": [0.4, 0.4, 0.6, 0.6, 0.6, 0.4, 0.4]}
FLEETS = {"a": [car(12)] * 8, "b": [car(6)] * 4}


def together(folder, settings, mode="flatten", loads=LOADS, fleets=FLEETS, cut_off_s=np.inf):
    loops = {
        name: street(folder / name, fleets[name], load=load, keys={"control.loads": mode})
        for name, load in loads.items()
    }
    substation = settings and Substation(settings, list(loops))
    for step in range(180):
        for loop in loops.values():
            loop.step()
        if substation and step % 2 and step * 120 < cut_off_s:
            outlooks = {name: loop.control.outlook() for name, loop in loops.items()}
            for name, guidance in substation.coordinate(outlooks, step * 120).items():
                loops[name].control.guide(guidance)
    for name, loop in loops.items():
        assert loop.delivered_kwh == pytest.approx([each["energy_kwh"] for each in fleets[name]])
    return sum(loop.series("head_kw") for loop in loops.values())


def test_beats_feeders_that_flatten_alone(tmp_path):
    alone_kw, joint_kw = together(tmp_path, None), together(tmp_path, SubstationSettings())
    assert joint_kw[10:].std() < 0.25 * alone_kw[10:].std()


def test_holds_a_shared_limit(tmp_path):
    assert together(tmp_path, None, "network").max() > 480
    settings = SubstationSettings("limit", limit_kw=460)
    total_kw = together(tmp_path, settings, "network")
    assert total_kw.reshape(-1, 10).mean(axis=1).max() < 460  # the shares are means over a slot
    assert total_kw.max() < 1.02 * 460


def test_a_limit_that_is_far_off_changes_little(tmp_path):
    settings = SubstationSettings("limit", limit_kw=900)
    assert together(tmp_path, settings) == pytest.approx(together(tmp_path, None), abs=6)


def test_a_feeder_that_is_cut_off_goes_back_to_its_own_valley(tmp_path):
    assert together(tmp_path, SubstationSettings(), cut_off_s=1200)[70:110].min() > 465


def test_shares_sum_to_the_limit_and_a_silent_feeder_keeps_its_plan():
    time_s = np.array([0.0, 600])
    outlooks = {
        name: Outlook(time_s, np.array([100.0, 100]), 100 + np.array(added_kw))
        for name, added_kw in {"a": [60.0, 0], "b": [20.0, 10], "c": [0.0, 30]}.items()
    }
    substation = Substation(SubstationSettings(limit_kw=360), list(outlooks))
    shares = [each.limit_kw for each in substation.coordinate(outlooks, 0).values()]
    assert sum(shares) == pytest.approx([360, 360])
    assert [share[0] for share in shares] == pytest.approx([145, 115, 100], abs=0.2)
    guidance = substation.coordinate(outlooks | {"c": None}, 0)
    assert sum(each.limit_kw for each in guidance.values()) == pytest.approx([260, 230])
