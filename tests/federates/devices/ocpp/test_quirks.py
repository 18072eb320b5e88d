"""Ways in which real chargers are known to differ."""

import json
import math
import random

import pytest
from websockets.sync.client import connect

from gridloop_federates.devices.ocpp_settings import ChargerSettings
from support.ocpp import Charger, stamp


def settle(bench, charger, limit):
    """Let the seconds pass that a refused profile waits for, until the charger has this limit."""
    bench.until(lambda: (bench.skip(0.5), charger.limit() == limit)[1], f"a limit of {limit}")


def draw(bench, charger, readings=3, **values):
    for _ in range(readings):
        bench.skip(5)
        charger.meter(**values)
    bench.skip(0)


@pytest.mark.parametrize(("unit", "limit"), [("A", 10.1), ("W", 7000)])
@pytest.mark.parametrize("says", [True, False])
def test_amps_only_or_watts_only(charging, node, clock, version, unit, limit, says):
    charger = Charger(node, version, clock, units=unit * says)
    charger.accepts = lambda profile: profile["unit"] == unit
    bench, _ = charging(charger=charger)
    bench.order_kw = 7.0
    settle(bench, charger, limit)
    assert not says or len(charger.calls["SetChargingProfile"]) == len(charger.accepted)


def test_under_six_amps_it_is_sent_zero(charging):
    bench, charger = charging()
    for bench.order_kw, amps in ((4.1, 6), (3.0, 0)):
        bench.until(lambda amps=amps: charger.limit() == amps and len(charger.held) == 2)


def test_one_that_rejects_zero_gets_the_least_current(charging):
    bench, charger = charging(fallback_kw=9.0)
    charger.accepts = lambda profile: all(limit for _, limit in profile["periods"])
    bench.order_kw = 0.0
    settle(bench, charger, 6)


def test_one_that_takes_zero_for_no_limit_gets_the_least_current(charging):
    bench, charger = charging(fallback_kw=9.0)
    bench.order_kw = 0.0
    settle(bench, charger, 0)
    draw(bench, charger, kw=11)
    settle(bench, charger, 6)
    draw(bench, charger, kw=4.1)
    assert not bench.troubles_now()


def test_idle_phases_report_zeros(charging, version):
    bench, charger = charging(version)
    bench.order_kw = 3.0
    charger.meter(amps=(10, 0, 0.2), volts=240)
    settle(bench, charger, 12.5)
    assert bench.kw == pytest.approx(2.448)
    assert bench.plant.cars.min_kw[0] == pytest.approx(1.44)


def test_phases_show_in_the_power_at_a_limit_and_number_phases_is_never_relied_on(charging):
    bench, charger = charging()
    bench.order_kw = 6.9
    settle(bench, charger, 10)
    draw(bench, charger, kw=2.3)
    settle(bench, charger, 30)
    assert "numberPhases" not in json.dumps(charger.calls["SetChargingProfile"])


@pytest.mark.parametrize(
    ("key", "only"), [("purpose", "TxDefaultProfile"), ("level", 0), ("kind", "Relative")]
)
def test_the_form_that_a_charger_accepts_is_found(charging, node, clock, version, key, only):
    charger = Charger(node, version, clock)
    charger.accepts = lambda profile: profile[key] == only
    bench, _ = charging(charger=charger)
    bench.order_kw = 7.0
    settle(bench, charger, 10.1)
    assert charger.limit(60) == 6
    charger.unplug()
    if key == "purpose":  # it must not wait for the next car with this one's plan
        bench.until(lambda: charger.limit() == 6)


def test_the_form_can_be_set_for_one_charger(charging, version):
    own = ChargerSettings(purpose="ChargePointMaxProfile", stack_level=7)
    bench, charger = charging(version, entry={"ocpp": own}, unit="W", stack_level=2)
    bench.order_kw = 7.0
    settle(bench, charger, 7000)
    ((profile,), request) = charger.held.values(), charger.calls["SetChargingProfile"][-1]
    assert (profile["purpose"][-10:], profile["level"]) == ("MaxProfile", 7)
    assert request["connectorId" if charger.old else "evseId"] == 0


def test_one_that_refuses_every_form_is_named_and_then_left_in_peace(charging):
    bench, charger = charging()
    charger.accepts = lambda profile: False
    bench.order_kw = 7.0
    bench.until(lambda: (bench.skip(0.5), bench.trouble("refused"))[1])
    assert bench.trouble("refused") == "bay refuses every form of charging profile (Rejected)"
    tries = len(charger.calls["SetChargingProfile"])
    bench.skip(10)
    assert len(charger.calls["SetChargingProfile"]) == tries


def test_a_relative_profile_counts_from_the_start_of_the_transaction(charging):
    bench, charger = charging(kind="Relative")
    bench.skip(3600)
    bench.order_kw = 7.0
    bench.until(lambda: charger.limit() == 10.1)
    assert [charger.limit(after_s) for after_s in (59, 60)] == [10.1, 6]


@pytest.mark.parametrize("ahead_s", [-45, -3600, 3600])
def test_another_clock_neither_delays_a_plan_nor_its_end(charging, node, clock, ahead_s):
    bench, charger = charging(charger=Charger(node, "1.6", clock, ahead_s=ahead_s))
    bench.order_kw = 7.0
    if ahead_s == -45:  # within the backdating, it acts before the clock is known
        bench.until(lambda: charger.limit() == 10.1)
    draw(bench, charger, readings=1, kw=4)
    bench.until(
        lambda: (charger.limit(), charger.limit(59), charger.limit(60.01)) == (10.1, 10.1, 6)
    )


def test_accepted_is_not_obeyed(charging, version):
    bench, charger = charging(version)
    bench.order_kw = 5.0
    bench.until(lambda: charger.limit() == 7.2)
    draw(bench, charger, readings=1, kw=11)
    assert not bench.troubles_now()  # a car may take a few seconds
    draw(bench, charger, readings=2, kw=11)
    assert bench.trouble("disobedient") == "bay accepted a limit of 5.0 kW, but draws 11.0 kW"
    bench.order_kw = 11.0  # the plan goes round it, which must not read as a wish for more
    draw(bench, charger, kw=11)
    assert charger.limit() == 7.2 and bench.trouble("disobedient")
    draw(bench, charger, readings=1, kw=5)
    settle(bench, charger, 15.9)
    assert not bench.troubles_now()


def test_a_plan_goes_as_periods_and_only_on_change(charging):
    bench, charger = charging(lifetime_s=2700, default_profile=False)
    bench.order_kw, bench.later = 7.0, [(300, 7.0), (400, 0.0), (600, 9.0)]
    bench.until(lambda: charger.accepted)
    assert charger.accepted[0]["periods"] == [(0, 10.1), (460, 0), (660, 13), (2760, 6)]
    bench.skip(500)
    bench.order_kw, bench.later = 0.0, [(600, 9.0)]
    bench.skip(10)
    assert len(charger.accepted) == 1
    bench.later = [(700, 9.0)]
    bench.until(lambda: (charger.limit(150), charger.limit(200)) == (0, 13))


@pytest.mark.parametrize(("most", "limits"), [("1", [10.1, 6, 6]), ("3", [10.1, 0, 6])])
def test_with_few_periods_a_plan_ends_early_in_the_fallback(charging, node, clock, most, limits):
    charger = Charger(node, "1.6", clock, ChargingScheduleMaxPeriods=most)
    charger.accepts = lambda profile: len(profile["periods"]) <= int(most)
    bench, _ = charging(charger=charger, lifetime_s=2700)
    bench.order_kw, bench.later = 7.0, [(400, 0.0), (600, 9.0)]
    bench.until(lambda: [charger.limit(after_s) for after_s in (0, 500, 700)] == limits)
    bench.skip(599.5)
    bench.skip(1)
    bench.until(lambda: charger.limit() == 13)


def test_a_reconnection_needs_no_boot_and_keeps_the_session(charging, version):
    bench, charger = charging(version)
    charger.drop()
    charger.connect(bench.url, boot=False).meter(kw=3)
    bench.order_kw = 7.0
    bench.until(lambda: charger.limit() == 10.1 and bench.kw == 3)
    assert not bench.plant.take_finished()


@pytest.mark.parametrize("goes_on", [False, True])
def test_a_reboot_ends_the_transaction_unless_it_shows_again(charging, version, goes_on):
    bench, charger = charging(version)
    bench.order_kw = 7.0
    bench.until(lambda: charger.limit() == 10.1)
    charger.held = {}
    charger.boot()
    if goes_on:
        charger.meter(kw=3)
    bench.skip(16)
    bench.until(lambda: charger.limit() == (10.1 if goes_on else 6))
    assert len(bench.plant.take_finished()) == (not goes_on)


def test_an_unknown_transaction_is_adopted(central, node, clock, version):
    bench, charger = central(), Charger(node, version, clock)
    bench.order_kw, charger.transaction = 7.0, 77 if charger.old else "from before"
    charger.connect(bench.url, boot=False).meter(kw=11)
    bench.until(lambda: charger.limit() == 10.1)


def test_stops_of_other_transactions_and_repeated_starts(charging, clock):
    bench, charger = charging()
    first = charger.transaction
    charger.plug_in()  # at the same time and reading, as when our reply was lost
    charger.call("StopTransaction", transactionId=5, meterStop=0, timestamp=stamp(clock.time()))
    old = stamp(clock.time() - 900)
    charger.call("StopTransaction", transactionId=-1, meterStop=0, timestamp=old)
    bench.skip(1)
    assert charger.transaction == first and len(bench.plant.cars) == 1
    charger.call("StopTransaction", transactionId=-1, meterStop=0, timestamp=stamp(clock.time()))
    bench.until(lambda: not len(bench.plant.cars))


def test_old_readings_change_nothing(charging, version):
    bench, charger = charging(version)
    charger.meter(kw=7)
    for age_s in (5, 3600):
        charger.meter(kw=2, age_s=age_s)
    bench.skip(0)
    assert bench.kw == 7
    charger.unplug()
    charger.meter(kw=7)
    bench.skip(0)
    assert bench.kw == 0 and not len(bench.plant.cars)


def test_one_that_keeps_a_long_interval_is_asked_for_readings_until_it_refuses(charging, version):
    bench, charger = charging(version)
    asked = charger.calls["TriggerMessage"]
    before = bench.until(lambda: asked[-1]["requestedMessage"] == "MeterValues" and len(asked))
    charger.answers["TriggerMessage"] = lambda params: {"status": "Accepted"}
    draw(bench, charger, readings=4, kw=7)
    assert len(asked) == before
    for count, status in enumerate(("Accepted", "Rejected"), 1):
        charger.answers["TriggerMessage"] = lambda params, status=status: {"status": status}
        bench.skip(16)
        bench.until(lambda count=count: len(asked) == before + count)
    bench.skip(16)
    assert [each["requestedMessage"] for each in asked[before:]] == ["MeterValues"] * 2


def test_with_only_an_energy_register_the_power_is_its_difference(charging, version):
    bench, charger = charging(version)
    for kwh in (1000.0, 1000.02):
        bench.skip(10)
        charger.meter(kwh=kwh)
    bench.until(lambda: bench.kw == pytest.approx(7.2))


def test_a_car_with_no_state_of_charge_shows_that_it_is_full(charging, version):
    bench, charger = charging(version)
    bench.order_kw = 0.0
    charger.status("SuspendedEV")
    bench.skip(61)
    bench.until(lambda: bench.plant.remaining_kwh[0] == 0)
    settle(bench, charger, 6)  # so that it can wake up again
    charger.status("Charging")
    charger.meter(kw=4.1)
    bench.until(lambda: bench.plant.remaining_kwh[0] == 5)


class Raw:
    """A charge point that sends anything."""

    def __init__(self, socket):
        self.socket = socket

    def call(self, action, payload):
        self.socket.send(json.dumps([2, "x", action, payload]))
        while (reply := json.loads(self.socket.recv(20)))[0] == 2:
            self.socket.send(json.dumps([4, reply[1], "NotImplemented", "", {}]))
        return reply


POWER = {"measurand": "Power.Active.Import"}


@pytest.mark.parametrize(
    "sampled",
    [
        [POWER | {"value": 7000, "extra": None}],
        [
            POWER | {"value": "7,0", "unit": "KW", "context": "Own"},
            {"measurand": "Own", "value": ""},
        ],
        POWER | {"value": " 7000.00 ", "phase": None},
        [POWER | {"value": 70, "unitOfMeasure": {"multiplier": 2}}],
        [
            POWER | {"value": v, "phase": p}
            for v, p in (("3500", "L1-N"), ("3500", "L2"), ("9", "N"))
        ],
        [POWER | {"value": "3500", "phase": "L1"}, POWER | {"value": "7000"}],
    ],
)
def test_readings_that_break_the_schema_are_read(central, sampled):
    bench = central()
    with connect(f"{bench.url}/bay-1", proxy=None) as socket:
        reading = {"timestamp": "yesterday", "sampledValue": sampled}
        message = {"connectorId": "1", "transactionId": "9", "meterValue": [reading]}
        assert Raw(socket).call("MeterValues", message) == [3, "x", {}]
        bench.until(lambda: bench.kw == pytest.approx(7))


@pytest.mark.parametrize(
    ("value", "text"),
    [("7000000", "reports 7,000.0 kW, but is rated 11 kW"), ("NaN", "sends no number for Power")],
)
def test_nonsense_is_named_and_not_believed(central, value, text):
    bench = central()
    with connect(f"{bench.url}/bay-1", proxy=None) as socket:
        message = {"connectorId": 1, "meterValue": [{"sampledValue": [POWER | {"value": value}]}]}
        Raw(socket).call("MeterValues", message)
        bench.until(lambda: f"bay {text}" in bench.trouble("nonsense"))
        assert bench.kw == 0


def test_no_message_ends_the_connection_or_spoils_a_report(central, version):
    names = "connectorId evseId evse id transactionId transactionInfo eventType meterValue value "
    names += "sampledValue timestamp status chargingState chargingNeeds acChargingParameters "
    names += "energyAmount departureTime evMaxCurrent unitOfMeasure multiplier measurand phase"
    leaves = [None, True, 1, 1, -1, 0, 1e300, 10**400, math.nan, "", "Charging", "Ended", "L1"]
    leaves += ["9999-12-31T23:59:59Z", "0001-01-01T00:00:00", "Voltage", "\ud800", *POWER.values()]
    rng, bench = random.Random(1), central()
    bench.order_kw = 7.0

    def junk(depth):
        if depth == 0 or rng.random() < 0.4:
            return rng.choice(leaves)
        table = {name: junk(depth - 1) for name in rng.sample(names.split(), 7)}
        return table if rng.random() < 0.7 else [table]

    actions = "MeterValues StatusNotification StartTransaction StopTransaction BootNotification "
    actions += "TransactionEvent NotifyEVChargingNeeds"
    with connect(f"{bench.url}/bay-1", subprotocols=[f"ocpp{version}"], proxy=None) as socket:
        charger = Raw(socket)
        for _ in range(80):
            payload = {name: junk(3) for name in rng.sample(names.split(), 12)}
            reply = charger.call(rng.choice(actions.split()), payload | {"evseId": 1})
            assert reply[0] == 3 or reply[2] in ("NotImplemented", "NotSupported")
            bench.step()
            assert 0 <= bench.kw <= 22
        for frame in ("", "{}", "[2]", "[9,1,2]", "[" * 100_000, b"\xff", '[3,"other",{}]'):
            socket.send(frame)
        assert charger.call("Unheard", {})[2] == "NotImplemented"
        bench.until(lambda: bench.trouble("nonsense") == "bay sent a message that is not OCPP")
