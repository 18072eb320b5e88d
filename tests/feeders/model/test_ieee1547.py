"""The IEEE 1547 functions against EPRI's OpenDER."""

import numpy as np
import opender
import pytest

from gridloop_feeders.base.errors import InputError
from gridloop_feeders.base.sections import Duration
from gridloop_feeders.model.devices import Inverters, fit_circle
from gridloop_feeders.model.ieee1547 import Ieee1547, Ieee1547Settings, InverterSettings

KVA = 100.0
ORACLE_STEP_S = 0.025
OWN = ((0.95, 0.3), (0.99, 0.0), (1.0, 0.0), (1.04, -0.4))
VOLT_VAR = {"QV_MODE_ENABLE": True}
CASES = {
    "category B": ({}, VOLT_VAR),
    "category A": ({"category": "A"}, VOLT_VAR | {"NP_NORMAL_OP_CAT": "CAT_A"}),
    "own points": (
        {"volt_var_points": OWN, "response_time": Duration(8)},
        VOLT_VAR
        | {"QV_OLRT": 8}
        | {f"QV_CURVE_V{n}": pu for n, (pu, _) in enumerate(OWN, 1)}
        | {f"QV_CURVE_Q{n}": share for n, (_, share) in enumerate(OWN, 1)},
    ),
    "volt-watt": ({"volt_watt": True}, VOLT_VAR | {"PV_MODE_ENABLE": True}),
    "absorbing": (
        {"mode": "power-factor", "power_factor": 0.92},
        {"CONST_PF_MODE_ENABLE": True, "CONST_PF": 0.92, "CONST_PF_EXCITATION": "ABS"},
    ),
    "injecting": (
        {"mode": "power-factor", "power_factor": 0.95, "excitation": "injecting"},
        {"CONST_PF_MODE_ENABLE": True, "CONST_PF": 0.95, "CONST_PF_EXCITATION": "INJ"},
    ),
}


def fleet(count=1):
    rating = np.full(count, KVA)
    return Inverters(tuple(f"pv{i}" for i in range(count)), np.arange(count), rating, rating)


def ours(settings, step_s, conditions):
    """Hold each (voltage, available kW) for 20 s, after settling at the first."""
    law, kvar, rows = Ieee1547(settings, fleet(), step_s), np.zeros(1), []
    for pu, kw in [conditions[0], *conditions]:
        available = np.array([kw], float)
        for _ in range(round(20 / step_s)):
            kvar, max_kw = law.step(np.array([pu]), available, kvar)
            rows.append(fit_circle(np.minimum(available, max_kw), kvar, KVA))
    return np.array(rows)[round(20 / step_s) :, :, 0]


def epri(parameters, conditions):
    """Return kW and absorbed kvar at the end of each of the oracle's steps."""
    file = opender.DERCommonFileFormat()
    if parameters.get("NP_NORMAL_OP_CAT") == "CAT_A":
        # Table 8 of the standard; OpenDER's parameter file has category B's values written in.
        parameters = parameters | {"QV_OLRT": 10, "QV_CURVE_Q1": 0.25, "QV_CURVE_Q4": -0.25}
        parameters |= {f"QV_CURVE_V{n}": pu for n, pu in enumerate((0.9, 1.0, 1.0, 1.1), 1)}
    for name, value in parameters.items():
        setattr(file, name, value)
    opender.DER.t_s = ORACLE_STEP_S
    der, rows = opender.DER_PV(file), []
    for pu, kw in conditions:
        der.update_der_input(v_pu=pu, f=60, p_dc_kw=kw)
        for _ in range(round(20 / ORACLE_STEP_S)):
            watts, reactive = der.run()
            rows.append((watts / 1e3, -reactive / 1e3))
    return np.array(rows)


@pytest.mark.parametrize("case", CASES)
def test_steps_and_steady_states_are_within_a_hundredth_of_opender(case):
    settings, parameters = CASES[case]
    conditions = [(1.0, 80), (1.05, 80), (1.09, 80), (0.91, 80), (1.07, 80)]
    if "power_factor" in settings:
        conditions = [(1.0, 40), (1.05, 85), (0.97, 30)]
    elif not settings:
        conditions = [(1.0, 100), (1.09, 100), (1.04, 100), (0.93, 100)]  # kW gives way to vars
    theirs = epri(parameters, conditions)
    assert np.ptp(theirs[:, 1]) > 0.15 * KVA
    for step_s in (0.05, 1.0):
        every = round(step_s / ORACLE_STEP_S)
        mine = ours(Ieee1547Settings(**settings), step_s, conditions)
        assert np.abs(mine - theirs[every - 1 :: every]).max() < 0.01 * KVA


def test_a_power_factor_holds_at_the_rating_as_in_opender():
    settings, parameters = CASES["absorbing"]
    mine = ours(Ieee1547Settings(**settings), 1.0, [(1.0, 100)])[-1]
    assert mine == pytest.approx(epri(parameters, [(1.0, 100)])[-1], abs=0.01 * KVA)


def test_watt_priority_gives_vars_only_the_room_that_is_left():
    kw, kvar = ours(Ieee1547Settings(priority="watt"), 1.0, [(1.09, 96)])[-1]
    assert (kw, kvar) == pytest.approx((96, 28))


def test_each_inverter_follows_its_own_settings_and_holds_without_a_voltage():
    own = {"pv1": InverterSettings(category="A"), "pv2": InverterSettings(mode="power-factor")}
    settings = Ieee1547Settings(volt_var_points=OWN, response_time=Duration(0), inverters=own)
    law = Ieee1547(settings, fleet(4), 1.0)
    kvar, _ = law.step(np.array([1.02, 1.02, 1.02, np.nan]), np.full(4, 50.0), np.full(4, 7.0))
    assert kvar == pytest.approx([20, 5, 0, 7])


def test_an_unknown_inverter_is_named_with_the_nearest():
    with pytest.raises(InputError, match=r"(?s)'pv_1'.*Did you mean 'pv1'"):
        Ieee1547(Ieee1547Settings(inverters={"pv_1": InverterSettings()}), fleet(2), 1.0)


@pytest.mark.parametrize(
    ("points", "fault"),
    [
        (((1.0, 0.0),), "two points"),
        (((228, 0.4), (252, -0.4)), "per unit"),
        (((0.9, 44), (1.1, -44)), "shares of the rating"),
        (((1.1, 0.4), (0.9, -0.4)), "rising order"),
        (((0.9, -0.4), (1.1, 0.4)), "injecting is positive"),
    ],
)
def test_a_faulty_curve_is_refused(points, fault):
    with pytest.raises(ValueError, match=fault):
        Ieee1547Settings(volt_var_points=points)
