"""Models that their authors' OpenDSS takes, but ours would not as they stand."""

import pytest

from gridloop.scenario.inspection import inspect_feeder
from support.model_runs import LINE, SITE, SOURCE
from support.models import gauge_pu, network_of, script_of
from support.scenarios import refusal

BASES = "\nset voltagebases=[12.47]\ncalcv\n"


def inspected(folder, text):
    script_of(folder, text)
    return inspect_feeder(str(folder / "master.dss"))


@pytest.mark.parametrize(
    ("line", "note"),
    [
        ("new pvsystem.roof bus1=end kv=12.47 model=7", "pvsystem model=7 is read as 1."),
        (
            "new relay.r monitoredobj=line.main action=closed",
            "relay action=closed is read as close.",
        ),
        (
            "new storage.s bus1=end kv=12.47 state=charge",
            "storage state=charge is read as charging.",
        ),
    ],
)
def test_a_loose_choice_is_read_with_a_note(tmp_path, line, note):
    assert inspected(tmp_path, SITE + line + BASES)["notes"] == [f"master.dss, line 5: {note}"]


def test_a_choice_that_is_near_none_is_refused_with_the_valid_ones(tmp_path):
    text = refusal(inspected, tmp_path, SITE + "new relay.r monitoredobj=line.main action=zz")
    assert "line 5" in text and "none of close, open" in text


def test_a_late_frequency_holds_for_the_whole_model(tmp_path):
    found = inspected(tmp_path, SITE + "set defaultbasefrequency=50" + BASES)
    assert (found["frequency_hz"], found["voltage_min_pu"]) == pytest.approx((50, 1), abs=1e-3)


@pytest.mark.parametrize("length_km", [0.005, 0.013, 0.02, 0.031])
def test_a_spare_wire_needs_no_voltage_bases(tmp_path, length_km):
    model = f"""{SOURCE}new line.main head end {LINE}
new transformer.pole phases=1 windings=3 buses=[end.1 low.1.0 low.0.2] kvs=[7.2 0.24 0.24]
~ kvas=[25 25 25] xhl=2
new line.drop low mid length=0.02 units=km r1=0.3 x1=0.1 r0=0.9 x0=0.3 c1=0.1 c0=0.1
new line.tail mid home length={length_km} units=km r1=0.5 x1=0.1 r0=1.1 x0=0.3 c1=0.1 c0=0.1
new load.a bus1=home.1 phases=1 kv=0.24 kw=3
new load.b bus1=home.2 phases=1 kv=0.24 kw=3
"""
    assert inspected(tmp_path, model)["voltage_min_pu"] == pytest.approx(0.9715, abs=1e-3)


@pytest.mark.parametrize(("action", "supplied_pu"), [("close", 1), ("open", 0)])
def test_a_fuses_action_reaches_the_engine_as_its_state(tmp_path, action, supplied_pu):
    """The engine writes beyond its memory on `action`, and may abort the process later."""
    text = f"{SITE}new fuse.f monitoredobj=line.main action={action}{BASES}"
    assert "action" not in script_of(tmp_path, text).text()
    assert gauge_pu(network_of(tmp_path, text))["end.3"] == pytest.approx(supplied_pu, abs=1e-3)
