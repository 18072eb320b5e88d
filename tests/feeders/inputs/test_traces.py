"""From a recording to the multipliers of a run, which lasts two hours from local midnight."""

import numpy as np
import pytest

from support.scenarios import FEEDER, case_in, refusal

HOURS = np.array([0, 0.5, 1, 1.5]) * 3600


def hourly(values, header="time,x", first="2021-06-15T{:02}:00+02:00"):
    return header + "\n" + "".join(f"{first.format(k)},{v}\n" for k, v in enumerate(values))


def traced(folder, content, at="load.trace", more=None, **keys):
    keys = {f"{at}.{key}": value for key, value in {"file": "a.csv", **keys}.items()}
    return case_in(folder, keys | (more or {}), a_csv=content)


def load(folder, content, times=HOURS, **keys):
    return traced(folder, content, **keys).world.load.at(np.asarray(times, float))[:, 0].tolist()


@pytest.mark.parametrize(
    ("content", "keys"),
    [
        (hourly([0.2, 0.4, 0.8]), {}),
        (hourly([2, 4, 8, 10]), {}),
        (hourly([2, 4, 8]), {"normalize": 10}),
        (hourly([20, 40, 80], "time,load (%)"), {}),
        (hourly([80, 160, 320], "time,kW"), {"normalize": "rating"}),
        (hourly([0.08, 0.16, 0.32]), {"normalize": "rating", "unit": "MW"}),
        (hourly([-0.1, -0.2, -0.4]), {"scale": -2}),
        (hourly([0.2, 0.4, 0.8], first="2021-06-15 {:02}:00"), {"timezone": "Europe/Berlin"}),
        (hourly([0.2, 0.4, 0.8], first="2013-01-07T{:02}:00-08:00"), {"day": "2013-01-07"}),
        (hourly([0.2, 0.4, 0.8], first="2013-01-07 {:02}:00"), {"day": "2013-01-07"}),
        (hourly([0.2, 0.4, 0.8], first="2013-01-07 1{}:00"), {"start": "2021-06-14T22:00:00Z"}),
        (hourly([0.2, 0.4, 0.8], first="{}:00"), {}),
        ("time_s,x\n0,0.2\n3600,0.4\n7200,0.8\n", {}),
        ("0.2\n0.4\n0.8\n", {"step": "1h"}),
        ("1\n0.2\n0.4\n0.8\n", {"step": "1h", "start": "2021-06-14T23:00:00+02:00"}),
    ],
)
def test_units_and_ways_to_place_a_recording(tmp_path, content, keys):
    assert load(tmp_path, content, **keys) == pytest.approx([0.2, 0.3, 0.4, 0.6])


def test_energy_per_interval_becomes_power_at_the_middle(tmp_path):
    content = "time,Wh\n" + "".join(
        f"2021-06-15T{m // 60:02}:{m % 60:02}+02:00,{wh}\n"
        for m, wh in ((30, 50_000), (60, 100_000), (90, 25_000), (120, 0))
    )
    found = load(tmp_path, content, [900, 2700, 4500], normalize="rating", stamp="end")
    assert found == pytest.approx([100 / 400, 200 / 400, 50 / 400])


def test_irradiance_is_a_share_of_full_sun_and_never_negative(tmp_path):
    case = traced(tmp_path, hourly([-3, 400, 800], "time,GHI (W/m²)"), at="solar.trace")
    assert case.world.solar.at(HOURS)[:, 0] == pytest.approx([0, 0.2, 0.4, 0.6])
    assert any("negative" in note for note in case.notes)
    assert "scale = -1" in refusal(traced, tmp_path, hourly([0, -4, -8]), at="solar.trace")


def test_a_target_is_in_kilowatts(tmp_path):
    case = traced(tmp_path, hourly([0.2, -0.4, 0.8], "time,MW"), at="load.target")
    assert case.foresight.target_kw.at(HOURS)[:, 0] == pytest.approx([200, -100, -400, 200])


def test_times_without_a_zone_are_refused(tmp_path):
    assert "`timezone`" in refusal(load, tmp_path, hourly([1, 1, 1], first="2021-06-15 {:02}:00"))
    assert "`step" in refusal(load, tmp_path, "1\n1\n1\n")


def test_outside_the_recording(tmp_path):
    content, keys = "0.2\n0.4\n", {"step": "30min"}
    assert "`outside`" in refusal(load, tmp_path, content, **keys)
    assert load(tmp_path, content, outside="zero", **keys) == [0.2, 0.4, 0, 0]
    assert load(tmp_path, content, outside="hold", **keys) == [0.2, 0.4, 0.4, 0.4]
    assert load(tmp_path, content, outside="repeat", **keys) == [0.2, 0.4, 0.2, 0.4]
    assert "no end" in refusal(traced, tmp_path, hourly([1] * 9), more={"time.duration": "forever"})


def test_a_day_that_ends_where_it_began_repeats_daily(tmp_path):
    content = hourly([0.1 + k / 100 for k in range(24)] + [0.1], first="2020-01-01 {:02}:00+02:00")
    case = traced(tmp_path, content, outside="repeat", more={"time.duration": "forever"})
    assert case.world.load.at(np.array([3, 27.0]) * 3600)[:, 0] == pytest.approx([0.13, 0.13])


def test_gaps_are_filled_up_to_a_length_and_only_the_runs_count(tmp_path):
    case = traced(tmp_path, hourly([0.2, "", 0.6, 1, *[""] * 9, 1]))
    assert case.world.load.at(HOURS)[:, 0] == pytest.approx([0.2, 0.3, 0.4, 0.5])
    assert "a.csv: gaps were interpolated: 1, the longest 1h." in case.notes
    for content in (hourly([0, "", "", "", 0.8]), hourly([0, 9, 9, 9, 0.8, 1, 1])):
        content = "\n".join(line for line in content.split("\n") if not line.endswith(",9"))
        assert "no values for 3h after 2021-06-15 00:00" in refusal(load, tmp_path, content)
        assert load(tmp_path, content, max_gap="3h") == pytest.approx([0, 0.1, 0.2, 0.3])


def test_only_the_window_is_kept(tmp_path):
    content, keys = "0.5\n" * 1000, {"step": "1h", "start": "2021-06-01T00:00:00+02:00"}
    assert traced(tmp_path, content, **keys).world.load.time_s.tolist() == [0, 3600, 7200]
    case = traced(tmp_path, content, more={"load.forecast.perfect": True, "load.scale": 3}, **keys)
    assert case.foresight.perfect and case.foresight.load.time_s[-1] == 50 * 3600
    assert np.all(case.foresight.load.values == 1.5) and np.all(case.world.load.values == 1.5)


def test_a_column_for_each_load(tmp_path):
    def multipliers(header, **keys):
        trace = traced(tmp_path, hourly(["10,150"] * 3, header), **keys).world.load
        return trace.at(np.zeros(1))[0, trace.column_of].tolist()

    assert multipliers("time,HOME (kW),Shop (kW)", columns="by_name") == [0.5, 0.5, 0.5]
    mapped = multipliers("time,a,b", columns={"barn": "a"}, column="b", normalize=100)
    assert mapped == [1.5, 0.1, 1.5]
    assert 'mean "barn"' in refusal(multipliers, "time,a,b", columns={"brn": "a"})


def test_the_models_own_shapes_and_devices(tmp_path):
    model = FEEDER + (
        "New Loadshape.day npts=4 interval=6 mult=[0.4 0.8 1.0 0.2]\n"
        "New Loadshape.half npts=2 interval=6 mult=[1 0]\n"
        "Edit Load.shop daily=day\nEdit Load.barn daily=half\n"
        "New PVSystem.roof bus1=tee kv=12.47 pmpp=50 kva=60 daily=day\n"
        "New Storage.cell bus1=farm.3 phases=1 kv=7.2 kwrated=5 kwhrated=10\n"
    )
    keys = {"load.shapes": "daily", "solar.shapes": "daily", "time.start": "2021-06-15T12:00:00Z"}
    world = case_in(tmp_path, keys, feeder_dss=model).world
    found = world.load.at(np.array([0, 6 * 3600.0]))[:, world.load.column_of]
    assert found.tolist() == [[0.8, 0, 1], [1, 1, 1]]
    assert world.solar.at(np.zeros(1)).item() == 0.8
    assert (world.grid.inverters.ids, world.grid.batteries.ids) == (("roof",), ("cell",))
    assert world.grid.sites[world.grid.batteries.site[0]].bus == "farm"
    model = model.replace("daily=", "duty=")
    assert '"duty"' in refusal(case_in, tmp_path, {"load.shapes": "daily"}, feeder_dss=model)
