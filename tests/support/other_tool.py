"""Someone else's federate, written on HELICS alone: `python other_tool.py BROKER PLAN.json`.

The plan has `times`, `publish` (for each key: type, unit, and a value for each time), `subscribe`
and `wait`, its `wait_for_current_time_update`. What it reads just before the next time is printed.
With nothing to read it only pauses, so it leaves at its last time while the others are waiting.
"""

import json
import sys
import time
from pathlib import Path

import helics as h

plan, (host, port) = json.loads(Path(sys.argv[2]).read_text()), sys.argv[1].split(":")
info = h.helicsCreateFederateInfo()
h.helicsFederateInfoSetCoreInitString(
    info, f"--broker_address={host} --brokerport={port} --local_interface=127.0.0.1"
)
h.helicsFederateInfoSetFlagOption(info, h.HELICS_FLAG_UNINTERRUPTIBLE, True)
h.helicsFederateInfoSetFlagOption(info, h.HELICS_FLAG_WAIT_FOR_CURRENT_TIME_UPDATE, plan["wait"])
me = h.helicsCreateValueFederate("other", info)
outputs = {
    key: h.helicsFederateRegisterGlobalTypePublication(me, key, kind, unit)
    for key, (kind, unit, _) in plan["publish"].items()
}
inputs = {key: h.helicsFederateRegisterSubscription(me, key, "") for key in plan["subscribe"]}
h.helicsFederateEnterExecutingMode(me)
read = {key: [] for key in inputs}
for number, time_s in enumerate(plan["times"]):
    if time_s:
        h.helicsFederateRequestTime(me, time_s)
    for key, (kind, _, values) in plan["publish"].items():
        if kind == "complex":
            h.helicsPublicationPublishComplex(outputs[key], *values[number])
        elif kind == "complex_vector":
            phasors = [complex(*pair) for pair in values[number]]
            h.helicsPublicationPublishComplexVector(outputs[key], phasors)
        else:
            publish = getattr(h, f"helicsPublicationPublish{kind.capitalize()}")
            publish(outputs[key], values[number])
    if inputs:
        h.helicsFederateRequestTime(me, time_s + 0.01)
    else:
        time.sleep(0.5)
    for key, handle in inputs.items():
        read[key].append(h.helicsInputGetString(handle))
h.helicsFederateDisconnect(me)
print(json.dumps(read))
