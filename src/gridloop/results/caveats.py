"""What a reader must know before trusting a run's figures."""

from collections.abc import Iterable, Iterator

from gridloop.results.run import Run
from gridloop_controller.base.events import Event
from gridloop_federates.messages.layout import Layout
from gridloop_feeders.base.names import listing
from gridloop_feeders.plant.guesses import GUESSES

EQUIPMENT_FAULTS = {"never_heard": "never gave a reading", "troubled": "raised alarms"}


def caveats(run: Run) -> Iterator[str]:
    if synthetic := sorted({name for record in run.records for name in record.layout.synthetic}):
        yield f"Synthetic inputs: {', '.join(synthetic)}."
    if any(record.manifest.perfect_forecast for record in run.records):
        yield "The controller was given a perfect forecast."
    yield from dict.fromkeys(text for record in run.records for text in real_world(record.layout))
    equipment = [record.summary.get("equipment", {}) for record in run.records]
    for key, what in EQUIPMENT_FAULTS.items():
        if names := [name for each in equipment for name in each.get(key, ())]:
            yield f"These devices or meters {what}: {listing(names)}."
    yield from guessed(run.events())
    if refused := run.summary.get("refused_messages"):
        counts = (f"{count} {reason.replace('_', ' ')}" for reason, count in refused.items())
        yield f"Messages refused: {', '.join(counts)}."


def real_world(layout: Layout) -> Iterator[str]:
    if layout.field:
        yield "A field run: its figures cover only what was measured."
    if layout.shadow:
        yield "A shadow run: nothing was sent to equipment. The tables setpoint_* have the orders."


def guessed(events: Iterable[Event]) -> Iterator[str]:
    """Name the real devices whose state had to be guessed."""
    devices: dict[str, dict[str, None]] = {}
    for event in events:
        if event.kind in GUESSES:
            devices.setdefault(event.kind, {})[event.data["device"]] = None
    for kind, names in devices.items():
        yield f"{GUESSES[kind][1]}: {listing(list(names))}."
