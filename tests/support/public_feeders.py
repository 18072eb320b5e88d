"""The published test feeders, by short name."""

from functools import cache

from gridloop_feeders.inputs.models import read_model
from gridloop_feeders.opendss.extract import extract_network

MASTERS = {
    "ieee13": "ieee/13Bus/IEEE13Nodeckt.dss",
    "ieee34": "ieee/34Bus/ieee34Mod1.dss",
    "ieee37": "ieee/37Bus/ieee37.dss",
    "ieee123": "ieee/123Bus/IEEE123Master.dss",
    "european-lv": "ieee/LVTestCase/Master.dss",
    "ckt5": "epri/ckt5/Master_ckt5.dss",
    "ieee8500": "ieee/8500-Node/Master.dss",
}


@cache
def public_feeder(shared, name):
    """Return the feeder's script and its network."""
    script = read_model(shared / "data" / "feeders" / MASTERS[name])
    return script, extract_network(script)
