import sys
from contextlib import ExitStack, closing

import pytest

from gridloop_federates.devices.ocpp import central_system
from support.charger_bench import CentralBench, Clock
from support.ocpp import VERSIONS, Charger


@pytest.fixture
def clock(monkeypatch):
    clock = Clock()
    for name, module in list(sys.modules.items()):
        if name.startswith("gridloop_federates.devices.ocpp.") and hasattr(module, "time"):
            monkeypatch.setattr(module, "time", clock)
    monkeypatch.setattr(central_system, "_REVIEW_S", (0.01, 0.01))
    monkeypatch.setattr(central_system, "_HANDING_BACK_S", 0)
    return clock


@pytest.fixture(params=VERSIONS)
def version(request):
    return request.param


@pytest.fixture
def keep():
    """Close a bench's protocol after the test."""
    with ExitStack() as stack:
        yield lambda bench: (stack.enter_context(closing(bench.protocol)), bench)[1]


@pytest.fixture
def central(clock, keep):
    return lambda **options: keep(CentralBench(clock, **options))


@pytest.fixture
def charging(node, clock, central):
    """Return a central system, and a charger at which a car has just plugged in."""

    def start(version="1.6", charger=None, **options):
        bench, charger = central(**options), charger or Charger(node, version, clock)
        charger.connect(bench.url).wait_for("TriggerMessage")
        charger.plug_in()
        bench.until(lambda: len(bench.plant.cars))
        return bench, charger

    return start
