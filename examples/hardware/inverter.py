"""A solar inverter outside the simulation: EPRI's OpenDER model behind plain MQTT.

It needs `opender` and `paho-mqtt`, and nothing of gridloop. To connect real equipment, replace
`Inverter` with its driver. On MQTT, power drawn from the grid is positive; in OpenDER, power given.
"""

import argparse
import json
import os
import sys
import time
from datetime import datetime
from urllib.parse import quote, urlsplit

import paho.mqtt.client as paho
from opender import DER, DER_PV, DERCommonFileFormat


class Inverter:
    """Follows a setpoint or, with none, the volt-var curve of IEEE 1547 category B."""

    def __init__(self, kw: float, kva: float) -> None:
        self._kw, self._kva = kw, kva
        self._settings = DERCommonFileFormat(
            NP_P_MAX=kw * 1e3,
            NP_VA_MAX=kva * 1e3,
            NP_Q_MAX_INJ=kva * 1e3,
            NP_Q_MAX_ABS=kva * 1e3,
            CONST_Q_RT=1,
            AP_RT=1,
            NP_MODE_TRANSITION_TIME=5,
        )
        self._der = DER_PV(self._settings)

    def step(self, terminal: dict, setpoint: dict | None) -> tuple[float, float]:
        """Run for one step, and return the kW and kvar drawn from the grid."""
        settings, commanded = self._settings, setpoint is not None
        settings.CONST_Q_MODE_ENABLE = settings.AP_LIMIT_ENABLE = commanded
        settings.QV_MODE_ENABLE = not commanded
        if setpoint is not None:
            settings.CONST_Q = -setpoint["kvar"] / self._kva
            settings.AP_LIMIT = min(setpoint["max_kw"] / self._kw, 1)
        DER.t_s = terminal["step_s"]
        self._der.update_der_input(
            v_pu=terminal["voltage_pu"], f=60, p_dc_kw=terminal["available_kw"]
        )
        self._der.run()
        return -float(self._der.p_out_kw), -float(self._der.q_out_kvar)


class Orders:
    """Holds the newest setpoint for as long as it is valid."""

    def __init__(self) -> None:
        self._setpoint: dict | None = None
        self._until = 0.0

    def take(self, setpoint: dict) -> None:
        last = self._setpoint
        if last is None or last["run"] != setpoint["run"] or last["step"] < setpoint["step"]:
            self._until = time.monotonic() + setpoint["valid_for_s"]
            self._setpoint = setpoint

    def valid_at(self, terminal: dict) -> dict | None:
        setpoint = self._setpoint
        if setpoint is None or setpoint["fallback"] or setpoint["run"] != terminal["run"]:
            return None
        now, expires = map(datetime.fromisoformat, (terminal["time"], setpoint["expires"]))
        return setpoint if now < expires and time.monotonic() < self._until else None


class Device:
    """Answers each terminal message with a report."""

    def __init__(self, topic: str, kw: float, kva: float) -> None:
        self._topic, self._rating = topic, (kw, kva)
        self._orders, self._inverter, self._run = Orders(), Inverter(kw, kva), None

    def on_connect(self, client: paho.Client, data, flags, reason, properties) -> None:
        if reason.is_failure:
            sys.exit(f"The broker refused the inverter: {reason}.")
        client.subscribe([(f"{self._topic}/setpoint", 0), (f"{self._topic}/terminal", 0)])

    def on_message(self, client: paho.Client, data, message: paho.MQTTMessage) -> None:
        if message.retain:  # left over from some earlier run
            return
        try:
            content = json.loads(message.payload)
            if message.topic.endswith("/setpoint"):
                self._orders.take(content)
            else:
                client.publish(f"{self._topic}/report", json.dumps(self._report(content)))
        except (ValueError, KeyError, TypeError) as error:
            print(f"Ignored a message on {message.topic}: {error!r}", file=sys.stderr)

    def _report(self, terminal: dict) -> dict:
        if terminal["run"] != self._run:
            self._run, self._inverter = terminal["run"], Inverter(*self._rating)
        kw, kvar = self._inverter.step(terminal, self._orders.valid_at(terminal))
        return {"run": terminal["run"], "step": terminal["step"], "kw": kw, "kvar": kvar}


def main() -> None:
    parser = argparse.ArgumentParser(description="A solar inverter on MQTT.")
    parser.add_argument("--url", default="mqtt://127.0.0.1:1883", help="mqtts:// for TLS")
    parser.add_argument("--ca-file", help="authority to trust instead of the system's")
    parser.add_argument("--prefix", default="gridloop")
    parser.add_argument("--id", default="solar-farm")
    parser.add_argument("--kw", type=float, default=1500)
    parser.add_argument("--kva", type=float, default=1650)
    args = parser.parse_args()
    url = urlsplit(args.url)
    device = Device(f"{args.prefix}/device/{quote(args.id, safe='')}", args.kw, args.kva)

    client = paho.Client(paho.CallbackAPIVersion.VERSION2)
    client.on_connect, client.on_message = device.on_connect, device.on_message
    client.on_subscribe = lambda *_: print("The inverter is ready.", flush=True)
    client.username_pw_set(os.environ.get("MQTT_USERNAME"), os.environ.get("MQTT_PASSWORD"))
    if url.scheme == "mqtts":
        client.tls_set(args.ca_file)
    try:
        client.connect(url.hostname, url.port or (8883 if url.scheme == "mqtts" else 1883))
        client.loop_forever()  # it reconnects by itself
    except OSError as error:
        sys.exit(f"The inverter cannot connect to {url.hostname}: {error}")
    except KeyboardInterrupt:
        client.disconnect()


if __name__ == "__main__":
    main()
