"""Each way in which a run can be hurt, on real processes."""

import json
import resource
import time

import msgspec
import numpy as np
import pytest

import gridloop
from support.loop import LIVE, Running, assert_same_numbers, command, lab, sets, tap, values
from support.servers import Mosquitto, wait_until


@pytest.fixture
def broker(tmp_path, program):
    with Mosquitto(program, tmp_path) as server:
        yield server


def live(tmp_path, **more):
    overrides = LIVE | {key.replace("__", "."): value for key, value in more.items()}
    return Running("run", lab(tmp_path), *sets(overrides), out=tmp_path / "run")


def wait_until_controlled(r):
    """Wait until the last thing that the record says of the devices is that they obey."""

    def controlled():
        kinds = [e.kind for e in r.run.events() if e.kind in ("fallback", "controlled")]
        return kinds[-1:] == ["controlled"]

    wait_until(controlled)


def test_after_a_broker_restart_only_current_setpoints_are_sent(tmp_path, broker):
    with live(tmp_path, mqtt__url=broker.url) as r:
        r.advance(10)
        broker.kill()
        r.advance(30)
        restarted_at = r.progress()["steps"]
        broker.start()
        with tap(broker.port, "gridloop/setpoints") as listener:
            assert msgspec.msgpack.decode(listener.next())["step"] >= restarted_at - 5
        wait_until_controlled(r)
        assert r.interrupt() == 0
    assert r.run.summary["fallback_steps"] >= 20
    assert [e.text.split()[2] for e in r.run.events() if e.kind == "mqtt"] == ["lost", "regained"]


def test_a_lockstep_run_gives_the_same_numbers_across_the_death_of_its_broker(tmp_path):
    path, fine = lab(tmp_path), {"time.step": "3s"}
    with Running("run", path, *sets(fine), out=tmp_path / "run") as r:
        r.advance(1)
        r.child("MQTT broker").kill()
        assert r.wait() == 0 and "MQTT broker was killed" in r.output
    assert_same_numbers(r.run, gridloop.run(path, tmp_path / "direct", fine, direct=True))


def test_a_killed_controller_is_restarted_and_resumes_with_the_cars_and_orders(tmp_path, broker):
    overrides = {"mqtt__url": broker.url, "time__step": "20s", "time__speed": 400}
    with live(tmp_path, **overrides) as r, tap(broker.port) as operator:
        r.advance(10)
        hold = {"action": "override", "device": "roof", "kvar": 7, "duration_s": 90_000}
        assert operator.order(r.run.record.manifest.run, **hold)["accepted"]
        r.wait_for_event("command")
        planner = r.child("planner")
        r.child("controller").kill()
        restart = r.wait_for_event("controller_restarted")
        wait_until_controlled(r)
        assert planner not in r.family()
        r.advance(5)
        assert operator.order(r.run.record.manifest.run, action="speed", speed="max")["accepted"]
        wait_until(lambda: r.progress()["steps"] > 550)
        assert r.interrupt() == 0 and "The controller was killed" in r.output
    run, kvar = r.run, r.run.table("device_kvar")["roof"].to_numpy()
    assert run.table("plant")["fallback"][restart.step].as_py() and kvar[restart.step] != 7
    assert kvar[-1] == 7 and run.summary["missed_deadlines"] > 0
    assert [(s.id, round(s.delivered_kwh, 3)) for s in run.sessions()] == [("car", 6), ("van", 60)]


@pytest.mark.parametrize(("harm", "text"), [("kill", "was killed"), ("suspend", "has stalled")])
def test_a_dead_or_stalled_feeder_is_named_and_nothing_hangs(tmp_path, harm, text):
    with live(tmp_path, time__stall_timeout="3s") as r:
        r.advance(10)
        getattr(r.child("feeder"), harm)()
        assert r.wait() == 1 and f"The feeder {text}" in r.output
        assert not r.family() and "Traceback" not in r.output
    summary = json.loads((r.out / "summary.json").read_text())
    assert summary["status"] == "failed" and text in summary["error"]
    assert r.run.table("head").num_rows >= 10


def test_after_a_kill_of_everything_the_record_lacks_at_most_two_seconds(tmp_path, broker):
    with live(tmp_path, mqtt__url=broker.url) as r, tap(broker.port, "gridloop/setpoints") as seen:
        r.advance(50)
        time.sleep(0.3)
        r.kill_everything()
        last = max(
            msgspec.msgpack.decode(seen.next())["step"] for _ in range(seen.messages.qsize())
        )
    assert r.run.summary["status"] == "failed"
    assert r.run.table("voltage_pu").num_rows >= last - 2 * 20
    assert command("export", r.out, "head").stdout.count("\n") > 50
    again = gridloop.replay(r.out, tmp_path / "again")
    rows = again.summary["steps"]
    np.testing.assert_array_equal(values(again, "head"), values(r.run, "head")[:rows])


def test_a_full_disk_stops_the_run_clearly(tmp_path):
    def small_disk():
        resource.setrlimit(resource.RLIMIT_FSIZE, (100_000, 100_000))

    words = sets({"time.duration": "forever", "time.step": "1s"})
    with Running("run", lab(tmp_path), *words, out=tmp_path / "run", preexec_fn=small_disk) as r:
        assert r.wait() == 1 and "Free some disk space" in r.output
    assert "Traceback" not in r.output and r.run.summary["status"] == "failed"
    assert r.run.table("head").num_rows > 100


def test_bad_and_retained_messages_are_counted_and_never_act(tmp_path, broker):
    def frame(run, step, **changes):
        kvar = np.full(4, 9.0).tobytes()
        arrays = {"inverter_kvar": kvar, "inverter_max_kw": kvar, "battery_kw": kvar[:8]}
        head = {"version": 1, "run": run, "step": step, "expires_s": 1e9}
        return msgspec.msgpack.encode(head | arrays | {"charger": b"", "charger_kw": b""} | changes)

    with tap(broker.port) as peer:
        peer.send("gridloop/setpoints", frame("earlier", 0), retain=True)
        with live(tmp_path, mqtt__url=broker.url, control__voltage="off") as r:
            r.advance(20)
            run = r.run.record.manifest.run
            peer.order(run, action="pause")
            step = wait_until(
                lambda: (h := json.loads(peer.latest("/health")))["paused"] and h["step"]
            )
            faults = [
                frame("earlier", step),
                frame(run, step),
                frame(run, 3),
                b"\xc1",
                bytes(2**21),
            ]
            faults.append(frame(run, step, battery_kw=np.array([np.inf]).tobytes()))
            for payload in faults:
                peer.send("gridloop/setpoints", payload)
            wait_until(lambda: "non_finite" in r.progress()["refused_messages"])
            peer.order(run, action="resume")
            r.advance(5)
            assert r.interrupt() == 0
    refused = r.run.summary["refused_messages"]
    reasons = "retained other_run repeated out_of_order malformed oversized non_finite"
    assert [refused[reason] for reason in reasons.split()] == [1] * 7
    assert not (values(r.run, "device_kvar") == 9).any()


def test_a_broker_that_is_not_there_is_reported_before_anything_is_written(tmp_path, broker):
    broker.kill()
    done = command("run", lab(tmp_path), "-o", tmp_path / "run", "--set", f"mqtt.url={broker.url}")
    assert (
        done.returncode == 1 and f"cannot connect to the MQTT broker at {broker.url}" in done.stderr
    )
    assert not (tmp_path / "run").exists()


def test_a_password_in_the_url_is_refused_without_being_shown(tmp_path):
    done = command("check", lab(tmp_path, '[mqtt]\nurl = "mqtt://me:hunter2@127.0.0.1"'))
    assert done.returncode == 2 and "GRIDLOOP_MQTT_PASSWORD" in done.stderr
    assert "hunter2" not in done.stdout + done.stderr
