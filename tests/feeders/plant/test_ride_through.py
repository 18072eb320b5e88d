"""Inverters at abnormal voltage, against EPRI's OpenDER."""

import numpy as np
import opender
import pytest

from gridloop_feeders.base.sections import Duration
from gridloop_feeders.model.ieee1547 import Ieee1547Settings
from gridloop_feeders.plant.events import VoltageSag
from support.voltvar import ClosedLoop, rural

STEP_S = 0.08
START_S, DELAY_S, RAMP_S = 0.8, 4, 4


def ours(category, pu, lasting_s, total_s):
    """Return an inverter's terminal voltage, and its kW as a share of its rating."""
    settings = Ieee1547Settings(
        mode="power-factor",
        abnormal_category=category,
        enter_service_delay=Duration(DELAY_S),
        enter_service_ramp=Duration(RAMP_S),
    )
    event = VoltageSag(at=Duration(START_S), duration=Duration(lasting_s), source_pu=pu)
    world = rural(3, source_pu=1.0, load=0.0, step_s=STEP_S)
    history = ClosedLoop(world, "ieee1547", events=[event], ieee1547=settings).run(
        round(total_s / STEP_S)
    )
    return history.site_pu[:, 0], -history.inverter_kw[:, 0]


def epri(category, terminal_pu):
    file = opender.DERCommonFileFormat()
    trips = {
        "I": (2, 0.7, 2, 0.45, 0.16),
        "II": (2, 0.7, 10, 0.45, 0.16),
        "III": (13, 0.88, 21, 0.5, 2),
    }[category]  # Tables 11 to 13; OpenDER's parameter file has category III's written in
    names = ("OV1_TRIP_T", "UV1_TRIP_V", "UV1_TRIP_T", "UV2_TRIP_V", "UV2_TRIP_T")
    parameters = dict(zip(names, trips, strict=True)) | {"NP_ABNORMAL_OP_CAT": f"CAT_{category}"}
    parameters |= {"NP_VA_MAX": 110e3, "NP_P_MAX": 100e3, "MC_ENABLE": category == "III"}
    parameters |= {"NP_Q_MAX_INJ": 48.4e3, "NP_Q_MAX_ABS": 48.4e3}
    parameters |= {"ES_DELAY": DELAY_S, "ES_RAMP_RATE": RAMP_S, "ES_RANDOMIZED_DELAY": 0}
    for name, value in parameters.items():
        setattr(file, name, value)
    opender.DER.t_s = STEP_S
    der, kw = opender.DER_PV(file), []
    for pu in terminal_pu:
        der.update_der_input(v_pu=float(pu), f=60, p_dc_kw=100)
        kw.append(der.run()[0] / 100e3)
    return np.array(kw)


@pytest.mark.parametrize(
    ("category", "pu", "lasting_s", "trips"),
    [
        ("I", 0.6, 1.6, False),
        ("I", 0.6, 3.2, True),
        ("I", 0.4, 0.4, True),
        ("II", 0.6, 8, False),
        ("II", 0.6, 12, True),
        ("II", 1.15, 3.2, True),
        ("III", 0.3, 1.6, False),
        ("III", 0.3, 3.2, True),
        ("III", 0.8, 20, False),
        ("III", 0.8, 24, True),
        ("III", 1.12, 12, False),
        ("III", 1.12, 16, True),
        ("III", 1.25, 0.4, True),
    ],
)
def test_an_inverter_rides_through_trips_and_returns_as_in_opender(category, pu, lasting_s, trips):
    terminal_pu, kw = ours(category, pu, lasting_s, START_S + lasting_s + 10)
    expected = epri(category, terminal_pu)
    assert (kw[round((START_S + lasting_s + 2) / STEP_S)] == 0) == trips
    assert kw[-1] == pytest.approx(1)
    # OpenDER's current follows with a lag of a step or two, so each value is sought among those.
    nearest = np.min([np.abs(kw - np.roll(expected, -lag)) for lag in range(-2, 3)], axis=0)
    assert nearest[2:-2].max() < 0.02


def test_the_current_stays_within_its_limit_in_a_sag():
    sag = VoltageSag(at=Duration(2), duration=Duration(8), source_pu=0.55)
    history = ClosedLoop(rural(300), "ieee1547", events=[sag]).run(12)
    kva = np.hypot(history.inverter_kw, history.inverter_kvar)
    assert (kva / history.site_pu / 110).max() == pytest.approx(1.2, abs=0.03)
