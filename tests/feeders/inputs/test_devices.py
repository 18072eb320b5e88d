import numpy as np
import pytest

from gridloop_feeders.model.network import Site
from support.scenarios import case_in, refusal


def grid(folder, content, key="solar.inverters"):
    return case_in(folder, {key: "d.csv"}, d_csv=content).world.grid


@pytest.mark.parametrize(
    "content",
    [
        "id,at_load,kw,kva\na,home,4.5,5\nb,shop,1200,1300\n",
        'id,at_load,kw,kva,notes\na,home,4.5,5,\nb,shop,1200,1300,"two\nlines"\n',
        "Name;Load;Power (kW);kVA\r\na; HOME ;4,5;5\r\nb;Load.shop;1.200;1.300,0\r\n;;;\r\n",
        "PV list\n\nkVA,kW,At load,ID,Owner\n5,4.5 kW,home,a,Ng\n1300,1200 kW,shop,b,Li\n",
        "id\tat_load\tpower\tkva\n\t\tW\tkVA\na\thome\t4500\t5\nb\tshop\t1.2e6\t1300\nTotal\t\t1\t2\n",
    ],
)
def test_inverter_tables(tmp_path, content):
    found = grid(tmp_path, content)
    inverters = found.inverters
    assert (inverters.ids, *inverters.kw, *inverters.kva) == (("a", "b"), 4.5, 1200, 5, 1300)
    assert [found.sites[site].bus for site in inverters.site] == ["house", "tee"]


@pytest.mark.parametrize(
    ("place", "conductors", "phases", "delta", "kv"),
    [
        ("tee,,", (1, 2, 3, 0), 3, False, 12.47),
        ("tee,3,", (1, 2, 3, 0), 3, False, 12.47),
        ("TEE,1.2.3,delta", (1, 2, 3), 3, True, 12.47),
        ("tee,b,", (2, 0), 1, False, 7.2),
        ("tee,2,", (2, 0), 1, False, 7.2),
        ("tee.3,1,", (3, 0), 1, False, 7.2),
        ("tee,CA,delta", (3, 1), 1, True, 12.47),
        ("farm,1,", (3, 0), 1, False, 7.2),
        ("farm,3,", (3, 0), 1, False, 7.2),
        ("house,1.2,", (1, 2), 1, True, 0.24),
        ("house,1,", (1, 0), 1, False, 0.12),
        ("mill,abc,", (1, 2, 3), 3, True, 0.48),
    ],
)
def test_a_bus_and_its_phases(tmp_path, place, conductors, phases, delta, kv):
    found = grid(tmp_path, f"id,bus,phases,conn,kw\na,{place},5\n")
    bus = place.split(",")[0].partition(".")[0].lower()
    assert found.sites == (Site(bus, conductors, phases, delta, pytest.approx(kv, rel=2e-3)),)
    assert found.site_legs.magnitude_pu(found.network.voltage_v) == pytest.approx(1, abs=0.03)


@pytest.mark.parametrize(
    ("row", "words"),
    [
        ("a,,farm,a,,5", "has phases 3 only"),
        ("a,,te,,,5", 'Did you mean "tee"?'),
        ("a,,tee,x,,5", "1.2.3"),
        ("a,,mill,a,,5", "between phases"),
        ("a,,mill,,wye,5", "no neutral"),
        ("a,home,tee,,,5", "not both"),
        ("a,,,,,5", "no place"),
        ("a,home,,,,", "no value"),
        ("a,home,,,,inf", "not a number"),
        ("a,home,,,,-5", "negative"),
        ("a\x1b[0m,home,,,,5", "control character"),
        ("a,home,,,,5\na,shop,,,,5", "row 2 too"),
        ("time,home,,,,5", '"time"'),
    ],
)
def test_bad_rows(tmp_path, row, words):
    assert words in refusal(grid, tmp_path, f"id,at_load,bus,phases,conn,kw\n{row}\n")


def test_batteries(tmp_path):
    content = "id,at_load,kw,kwh,initial (%),charge efficiency\na,home,5,20,25,90%\nb,home,5,8,,\n"
    found = grid(tmp_path, content, "battery.units")
    batteries = found.batteries
    assert batteries.initial_kwh.tolist() == batteries.final_kwh.tolist() == [5, 4]
    assert batteries.charge_efficiency.tolist() == [0.9, 0.95]
    assert len(found.sites) == 1
    assert "holds" in refusal(
        grid, tmp_path, "at_load,kw,kwh,initial_kwh\nhome,5,8,9\n", "battery.units"
    )


@pytest.mark.parametrize(("share", "count"), [(1, 3), (0.6, 2)])
def test_penetration_is_a_ratio_of_the_whole_load(tmp_path, share, count):
    inverters = case_in(
        tmp_path, {"solar.penetration": 1.5, "solar.share": share}
    ).world.grid.inverters
    assert (len(inverters), inverters.kw.sum()) == (count, pytest.approx(600))
    np.testing.assert_allclose(inverters.kva, 1.1 * inverters.kw)
