"""What fails a run although it came to its end, unless `[expect]` bounds that very figure."""

from collections.abc import Iterator, Mapping
from typing import Any

from gridloop.results.expectations import Verdict

# A controller whose setpoints acted at no more than this share of the steps had no effect.
_LEAST_CONTROLLED_SHARE = 0.01


def faults_of(summary: Mapping[str, Any]) -> Iterator[Verdict]:
    steps, unsolved = summary["steps"], summary.get("steps_not_converged", 0)
    if unsolved:
        text = f"{unsolved:,} of {steps:,} steps have no solution, and the figures leave them out"
        yield _fault("steps_not_converged", text, unsolved)
    answerable = steps - 1 - unsolved  # nothing acts at the first step, or answers an unsolved one
    fallback = summary.get("fallback_steps", 0)
    if answerable > 0 and steps - 1 - fallback <= _LEAST_CONTROLLED_SHARE * answerable:
        text = f"The controller had no effect: devices fell back at {fallback:,} of {steps:,} steps"
        yield _fault("fallback_steps", text, fallback)
    for kind, plans in summary.get("planners", {}).items():
        if plans["failed"] > plans["adopted"]:
            made = plans["failed"] + plans["adopted"]
            text = (
                f"Planning for {kind} failed {plans['failed']:,} times in {made:,}; "
                "events.jsonl has the traceback"
            )
            yield _fault("plans_failed", text, summary["plans_failed"])


def _fault(figure: str, text: str, count: int) -> Verdict:
    allowance = f"To allow that, give [expect] {figure} = {{ max = {count} }}."
    return Verdict(figure=figure, passed=False, text=f"{text}. {allowance}")
