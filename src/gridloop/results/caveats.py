"""What a reader must know before trusting a run's figures."""

from collections.abc import Iterable, Iterator

from gridloop.results.run import Run
from gridloop_controller.base.events import Event
from gridloop_feeders.base.names import listing
from gridloop_feeders.plant.guesses import GUESSES


def caveats(run: Run) -> Iterator[str]:
    if synthetic := sorted({name for record in run.records for name in record.layout.synthetic}):
        yield f"Synthetic inputs: {', '.join(synthetic)}."
    if any(record.manifest.perfect_forecast for record in run.records):
        yield "The controller was given a perfect forecast."
    if any(record.layout.field for record in run.records):
        yield "A field run: its figures cover only what was measured."
    if any(record.layout.shadow for record in run.records):
        yield "A shadow run: nothing was sent to equipment. The tables setpoint_* have the orders."
    equipment = [record.summary.get("equipment", {}) for record in run.records]
    if troubled := [name for each in equipment for name in each.get("troubled", ())]:
        yield f"These devices or meters raised alarms: {listing(troubled)}."
    yield from guessed(run.events())
    if refused := run.summary.get("refused_messages"):
        counts = (f"{count} {reason.replace('_', ' ')}" for reason, count in refused.items())
        yield f"Messages refused: {', '.join(counts)}."


def guessed(events: Iterable[Event]) -> Iterator[str]:
    """Name the real devices whose state had to be guessed."""
    devices: dict[str, dict[str, None]] = {}
    for event in events:
        if event.kind in GUESSES:
            devices.setdefault(event.kind, {})[event.data["device"]] = None
    for kind, names in devices.items():
        yield f"{GUESSES[kind][1]}: {listing(list(names))}."
