"""What a reader must know before trusting a run's figures."""

from collections.abc import Iterator

from gridloop.results.run import Run


def caveats(run: Run) -> Iterator[str]:
    if synthetic := sorted({name for record in run.records for name in record.layout.synthetic}):
        yield f"Synthetic inputs: {', '.join(synthetic)}."
    if any(record.manifest.perfect_forecast for record in run.records):
        yield "The controller was given a perfect forecast."
    if refused := run.summary.get("refused_messages"):
        counts = (f"{count} {reason.replace('_', ' ')}" for reason, count in refused.items())
        yield f"Messages refused: {', '.join(counts)}."
