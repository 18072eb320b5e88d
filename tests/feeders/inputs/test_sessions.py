import json
import random

import numpy as np
import pytest

from gridloop.scenario.inspection import inspect_sessions
from gridloop_feeders.base.errors import InputError
from support.scenarios import case_in, refusal, write

HEADER = "id,at_load,arrival,departure,energy_kwh,max_kw\n"


def row(name, arrival, departure, rest="6,11", load="home"):
    return f"{name},{load},2021-06-{arrival}+02:00,2021-06-{departure}+02:00,{rest}\n"


def sessions(folder, content, **keys):
    keys = {f"ev.{key}": value for key, value in {"sessions": "s.csv", **keys}.items()}
    return case_in(folder, keys, s_csv=content).world.sessions


def test_the_run_takes_its_share_in_order_of_arrival(tmp_path):
    content = HEADER + "".join(
        [
            row("late", "15 01:00", "15 09:00"),
            row("gone", "14 10:00", "15 00:00"),
            row("early", "14 22:00", "15 01:00"),
            row("after", "15 02:00", "15 05:00"),
        ]
    )
    found = sessions(tmp_path, content)
    assert found.ids == ("early", "late")
    assert found.arrival_s.tolist() == [-7200, 3600]
    assert found.energy_kwh.tolist() == [2, 6]


@pytest.mark.parametrize(
    ("content", "keys"),
    [
        ("Start Date,End Date,Energy (kWh)\n6/15/2021 0:30,6/15/2021 8:00,7.5\n", {}),
        ("StartDate;StartTime;EndDate;EndTime;Energy\n15.06.2021;00:30;15.06.2021;08:00;7,5\n", {}),
        (
            "UTCTransactionStart,UTCTransactionStop,TotalEnergy\n"
            "2021-06-14 22:30,2021-06-15 06:00,7.5\n",
            {},
        ),
        ("plug in,duration,Energy [Wh]\n2021-06-15 00:30,7:30:00,7500\n", {}),
        ("arrival,stay (min),energy\n2021-06-15 00:30,450,7.5 kWh\n", {}),
        ("arrival,departure,kwh\n1623709800,1623736800,7.5\n", {}),
        ("arrival,departure,kwh\n00:30,08:00,7.5\n", {}),
        ("arrival,departure,kwh\n2019-01-20 00:30,2019-01-20 08:00,7.5\n", {"day": "2019-01-20"}),
        (
            "Report\n\nStart,End,Energy\n,,kWh\n"
            "2021-06-15 00:30,2021-06-15 08:00,7.5\nTotal,,7.5\n",
            {},
        ),
        (
            "von,bis,Menge\n2021-06-15 00:30,2021-06-15 08:00,7.5\n",
            {"columns": {"arrival": "von", "departure": 2, "energy_kwh": "menge"}},
        ),
    ],
)
def test_usual_layouts(tmp_path, content, keys):
    found = sessions(tmp_path, content, timezone="Europe/Berlin", **keys)
    assert (*found.arrival_s, *found.departure_s, *found.energy_kwh) == (1800, 8 * 3600, 7.5)


def test_acn_json_as_history_keeps_its_own_clock(tmp_path):
    items = [
        {
            "connectionTime": f"Wed, {day} Apr 2018 15:00:00 GMT",
            "disconnectTime": f"Wed, {day} Apr 2018 23:30:00 GMT",
            "doneChargingTime": None,
            "kWhDelivered": 7.25,
            "sessionID": f"s{day}",
            "timezone": "America/Los_Angeles",
            "userInputs": [{"kWhRequested": 20}] if day == 18 else None,
        }
        for day in (18, 25)
    ]
    content = json.dumps({"_meta": {}, "_items": items})
    known = case_in(tmp_path, {"ev.history": "h.json"}, h_json=content).foresight
    assert known.history_arrival_s.tolist() == [8 * 3600] * 2
    assert known.history_stay_s.tolist() == [8.5 * 3600] * 2
    assert (known.history_kwh.sum(), known.history_days) == (14.5, 8)


def test_bad_rows_are_listed_and_skipped_only_when_asked(tmp_path):
    content = HEADER + "".join(
        [
            row("good", "15 00:30", "15 08:00"),
            row("back", "15 18:05", "15 06:10"),
            row("minus", "15 00:30", "15 08:00", "-4,11"),
            row("words", "15 00:30", "15 08:00", "6,fast"),
            row("when", "45 00:30", "15 08:00"),
            row("good", "15 01:30", "15 08:00"),
            row("wide", "15 00:30", "15 08:00", "6,5,11"),
            row("where", "15 00:30", "15 08:00", load="hom"),
        ]
    )
    message = refusal(sessions, tmp_path, content)
    assert all(f"row {number}:" in message for number in range(3, 10))
    assert "7 of 8 rows" in message and 'Did you mean "home"?' in message
    assert sessions(tmp_path, content, bad_rows="skip").ids == ("good",)
    found = inspect_sessions(write(tmp_path, "s.csv", content))  # which knows no feeder
    assert (found["sessions"], found["rejected"], found["energy_kwh"]) == (2, 6, 12)


def test_an_uncertain_code_page_is_asked_for(tmp_path):
    content = (HEADER + row("充电桩", "15 00:30", "15 08:00")).encode("gbk")
    assert "`encoding`" in refusal(sessions, tmp_path, content)
    assert sessions(tmp_path, content, encoding="gbk").ids == ("充电桩",)


def test_a_damaged_table_never_crashes_or_gives_a_nonsensical_session(tmp_path):
    rng, read = random.Random(2), 0
    whole = HEADER + "".join(row(f"car{k}", f"15 00:{k}0", "15 08:00") for k in range(4))
    for _ in range(50):
        text = list(whole)
        for _ in range(rng.randint(1, 5)):
            at = rng.randrange(len(text))
            text[at : at + rng.choice((0, 1, 30))] = rng.choice('0123456789,;.:-/" \ne')
        try:
            found = sessions(tmp_path, "".join(text), bad_rows="skip")
        except InputError:
            continue
        read += len(found)
        assert np.all(found.departure_s > found.arrival_s) and np.all(found.energy_kwh >= 0)
        assert np.all(found.max_kw > 0) and len(found.site) == len(set(found.ids))
    assert read > 20


def test_one_car_may_come_twice(tmp_path):
    content = HEADER + row("a", "15 01:00", "15 02:00") + row("a", "15 00:00", "15 00:30")
    assert sessions(tmp_path, content).ids == ("a", "a_2")


def test_what_the_controller_does_not_know(tmp_path):
    content = (
        "at_load,arrival,departure,kwh,unplug,draw_kw,min_kw\n"
        "home,00:10,08:00,9,05:00,3.3,2\nhome,00:20,08:00,9,,,\n"
    )
    found = sessions(tmp_path, content, max_kw=22, min_kw=1.4)
    assert found.unplug_s.tolist() == [5 * 3600, 8 * 3600]
    assert (found.draw_kw.tolist(), found.min_kw.tolist()) == ([3.3, 22], [2, 1.4])


def test_placement_follows_the_seed_the_loads_and_the_stations(tmp_path):
    content = "station,arrival,departure,kwh\n" + "".join(
        f"s{k % 1000},00:30,08:00,5\n" for k in range(2000)
    )

    def buses(seed):
        world = case_in(tmp_path, {"ev.sessions": "s.csv", "seed": seed}, s_csv=content).world
        return [world.grid.sites[site].bus for site in world.sessions.site]

    first = buses(1)
    assert first == buses(1) != buses(2)
    assert first[:1000] == first[1000:]
    assert first.count("tee") / 2000 == pytest.approx(300 / 400, abs=0.05)


def test_times_without_a_zone_are_refused_in_a_run(tmp_path):
    content = "arrival,departure,kwh\n2021-06-15 00:30,2021-06-15 08:00,7.5\n"
    assert "timezone" in refusal(sessions, tmp_path, content)


def test_external_chargers_come_last_and_have_no_car(tmp_path):
    keys = {"ev.chargers": "c.csv", "ev.synthetic.count": 40, "time.duration": "24h"}
    case = case_in(tmp_path, keys, c_csv="id,at_load\nbench,home\n")
    found = case.world.sessions
    assert (found.ids[-1], found.energy_kwh[-1], found.max_kw[-1]) == ("bench", 0, 7.2)
    assert np.isinf([found.arrival_s[-1], found.departure_s[-1], found.unplug_s[-1]]).all()
    assert len(found) > 40 and case.synthetic == ("ev",)
