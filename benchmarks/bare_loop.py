"""The two baselines of `loop.py`: a feeder and a controller with none of gridloop's code in them.

The floor does the least that any such loop must: one batched OpenDSS step, one HELICS value and
one MQTT message, with nothing computed, checked or recorded. The usual script sets each element by
a text command, and gives each device its own HELICS publication and its own MQTT message.
"""

import socket
import time
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import paho.mqtt.client as paho

from gridloop_federates.processes.child import Parent

LOOPBACK = "127.0.0.1"


@dataclass(frozen=True)
class Job:
    usual: bool
    master: Path
    steps: int
    devices: int  # inverters, and the cars plugged in on average
    measurement_bytes: int
    setpoint_bytes: int
    helics_port: str
    mqtt_port: int


def _federate(name: str, job: Job):
    import helics as h

    info = h.helicsCreateFederateInfo()
    h.helicsFederateInfoSetCoreTypeFromString(info, "zmq")
    where = f"--broker_address={LOOPBACK} --brokerport={job.helics_port}"
    h.helicsFederateInfoSetCoreInitString(info, f"{where} --local_interface={LOOPBACK}")
    return h, h.helicsCreateValueFederate(name, info)


def _client(job: Job) -> paho.Client:
    client = paho.Client(paho.CallbackAPIVersion.VERSION2)
    client.connect(LOOPBACK, job.mqtt_port, keepalive=600)
    client.socket().setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    while not client.is_connected():
        client.loop()
    return client


def _circuit(job: Job):
    """Return the feeder with one more load beside each of its own, and those loads."""
    from altdss import altdss as dss

    dss(f'redirect "{job.master}"')
    own = list(dss.Load)
    for n, load in enumerate(own):
        place = f"bus1={load.Bus1} phases={load.Phases} conn={load.Conn_str} kv={load.kV}"
        dss(f"new load.device{n} {place} kw=0 kvar=0 status=fixed vminpu=0.1 vmaxpu=10")
    dss("set tolerance=1e-6 maxiterations=200\nsolve\nset controlmode=time")
    return dss, dss.Load.batch(idx=np.arange(len(own), 2 * len(own)))


def feeder(job: Job, parent: Parent) -> None:
    from altdss import SetterFlags

    dss, loads = _circuit(job)
    count, answers, subscribed = len(loads), [], []
    client = _client(job)
    client.on_message = lambda client, data, message: answers.append(message.payload)
    client.on_subscribe = lambda *_: subscribed.append(True)
    client.subscribe("bare/#")
    while not subscribed:
        client.loop()
    h, federate = _federate("feeder", job)
    keys = job.devices if job.usual else 1
    kind = h.HELICS_DATA_TYPE_DOUBLE if job.usual else h.HELICS_DATA_TYPE_RAW
    outputs = [
        h.helicsFederateRegisterGlobalPublication(federate, f"v{k}", kind) for k in range(keys)
    ]
    h.helicsFederateEnterExecutingMode(federate)
    frame, solving_s, began = bytes(job.measurement_bytes), 0.0, time.perf_counter()
    for step in range(job.steps):
        started, kw = time.perf_counter(), np.full(count, -20 - 10 * np.sin(step / 300))
        if job.usual:
            for n in range(count):
                dss.Command(f"edit load.device{n} kw={kw[n]} kvar={-0.1 * kw[n]}")
        else:
            loads._set_kW(kw, SetterFlags.AvoidFullRecalc)
            loads._set_kvar(-0.1 * kw, SetterFlags.AvoidFullRecalc)
        dss.Solution.Seconds = step
        dss.Solution.SolveSnap()
        voltages = dss.BusVMagPU() if job.usual else dss.YNodeVarray()
        solving_s += time.perf_counter() - started
        for k, output in enumerate(outputs):
            if job.usual:
                h.helicsPublicationPublishDouble(output, voltages[k % len(voltages)])
            else:
                h.helicsPublicationPublishBytes(output, frame)
        h.helicsFederateRequestTime(federate, step + 1)
        while len(answers) < keys:
            client.loop()
        answers.clear()
    parent.tell("seconds", ((time.perf_counter() - began) / job.steps, solving_s / job.steps))
    h.helicsFederateDisconnect(federate)


def controller(job: Job, parent: Parent) -> None:
    client, frame = _client(job), bytes(job.setpoint_bytes)
    h, federate = _federate("controller", job)
    keys = job.devices if job.usual else 1
    inputs = [h.helicsFederateRegisterSubscription(federate, f"v{k}") for k in range(keys)]
    h.helicsFederateEnterExecutingMode(federate)
    for _ in range(job.steps):
        while not h.helicsInputIsUpdated(inputs[-1]):
            h.helicsFederateRequestTime(federate, 1e9)
        for k, input_ in enumerate(inputs):
            if job.usual:
                client.publish(f"bare/{k}", f'{{"kvar": {h.helicsInputGetDouble(input_)}}}')
            else:
                h.helicsInputGetBytes(input_)
                client.publish("bare/all", frame)
    parent.stopping.wait()
