import pytest

from gridloop_feeders.base.errors import InputError
from gridloop_feeders.opendss.equipment import model_devices
from gridloop_feeders.opendss.extract import extract_network
from gridloop_feeders.opendss.shapes import model_shapes
from support.models import BASES, HEAD, LOAD, network_of, script_of

DEVICES = """new xycurve.vv npts=2 xarray=[0.9 1.1] yarray=[1 -1]
new pvsystem.roof bus1=b.2 phases=1 kv=7.2 pmpp=300 kva=330
new pvsystem.off bus1=b enabled=no
new storage.roof bus1=b kv=12.47 kwrated=50 kwhrated=200 %stored=40 %reserve=10 %effcharge=95
~ state=discharging
new invcontrol.c mode=voltvar vvc_curve1=vv
"""


def test_the_models_devices_are_taken_out_of_its_circuit(tmp_path):
    bare = network_of(tmp_path, HEAD + LOAD + BASES)
    script = script_of(tmp_path, HEAD + LOAD + DEVICES + BASES)
    assert extract_network(script).voltage_v == pytest.approx(bare.voltage_v, rel=1e-6)
    devices = model_devices(script)
    inverters, store = devices.inverters, devices.batteries
    assert (inverters.ids, *inverters.kw, *inverters.kva) == (("roof",), 300, 330)
    assert devices.sites[inverters.site[0]].pairs() == [(2, 0)]
    assert store.ids == ("storage_roof",)
    ratings = (*store.kw, *store.kwh, *store.initial_kwh, *store.reserve_kwh)
    assert (*ratings, *store.charge_efficiency) == pytest.approx((50, 200, 80, 20, 0.95))


def test_a_device_on_no_line_is_refused(tmp_path):
    with pytest.raises(InputError, match=r"typo\.1"):
        model_devices(script_of(tmp_path, HEAD + "new pvsystem.p bus1=typo"))


def test_shapes_are_multipliers_at_opendss_times(tmp_path):
    found = model_shapes(
        script_of(
            tmp_path,
            f"""{HEAD}new loadshape.day npts=3 interval=8 mult=[0.2 1 0.5]
new loadshape.kw npts=2 interval=12 mult=[10 40] useactual=yes
new load.a bus1=b daily=day
new load.b bus1=b daily=kw
new load.c bus1=b daily=day status=fixed
new pvsystem.p bus1=b duty=day
""",
        )
    )
    day, actual = found.shapes
    assert found.loads["daily"].tolist() == [0, 1, -1]
    assert found.inverters["duty"].tolist() == [0]
    assert (day.time_s.tolist(), day.period_s) == ([0, 28800, 57600], 86400)
    assert day.values.tolist() == [0.5, 0.2, 1]
    kw = network_of(tmp_path, (tmp_path / "master.dss").read_text()).loads.kw[1]
    assert actual.values * kw == pytest.approx([40, 10])
