"""The top of a report: what went right and wrong in each run, and what to bear in mind."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

from gridloop.reporting.digest import Digest
from gridloop.reporting.wording import counted, duration, number
from gridloop.results.caveats import EQUIPMENT_FAULTS, guessed, real_world
from gridloop_controller.operator.alarms import LOADING_HYSTERESIS_PU
from gridloop_feeders.base.names import listing


@dataclass(frozen=True)
class Finding:
    good: bool
    text: str
    brief: str = ""  # of a fault, for the headline


@dataclass(frozen=True)
class Judgement:
    headline: str
    findings: list[Finding]
    expectations: list[Finding]

    @property
    def good(self) -> bool:
        return all(finding.good for finding in (*self.findings, *self.expectations))


def judge(run: Digest) -> Judgement:
    findings = [
        *_ending(run),
        *_equipment(run),
        *_supply(run),
        *_voltage(run),
        *_loading(run),
        *_cars(run),
        *_loop(run),
    ]
    expectations = [
        Finding(v.passed, v.text) for v in run.verdicts if not v.figure.endswith("status")
    ]
    faults = [finding.brief for finding in findings if not finding.good]
    if missed := sum(not finding.good for finding in expectations):
        faults.insert(0, f"{counted(missed, 'expectation')} missed")
    headline = "; ".join(faults) or "Within limits"
    if expectations and not missed:
        headline = f"Expectations met; {headline[0].lower()}{headline[1:]}"
    return Judgement(headline[0].upper() + headline[1:], findings, expectations)


def contrast(runs: Sequence[Digest]) -> str | None:
    """Say how the last run differs from the first, if they cover the same feeder and time."""
    first, last = runs[0], runs[-1]
    alike = first.layout.nodes == last.layout.nodes and first.layout.start == last.layout.start
    if first is last or not alike or first.span_s != last.span_s:
        return None
    changes = []
    for figure, words, unit in (
        ("node_minutes_outside", "time outside the voltage limits", " node-minutes"),
        ("head_peak_kw", "the peak", " kW"),
        ("tap_steps", "tap steps", ""),
        ("solar_curtailed_kwh", "curtailment", " kWh"),
        ("cars_short", "cars left short", ""),
    ):
        before, after = (number(run.summary.get(figure)) for run in (first, last))
        if before != after:
            changes.append(f"{words} from {before} to {after}{unit}")
    if not changes:
        return None
    listed = " and ".join(filter(None, [", ".join(changes[:-1]), changes[-1]]))
    return f"Against “{first.label}”, “{last.label}” takes {listed}."


def caveats(runs: Sequence[Digest]) -> list[str]:
    """Return what a reader must know before trusting the figures."""
    of_each = [list(dict.fromkeys(_caveats(run))) for run in runs]
    common = [text for text in of_each[0] if all(text in texts for texts in of_each)]
    labelled = zip(runs, of_each, strict=True)
    return common + [
        f"{run.label}: {t}" for run, texts in labelled for t in texts if t not in common
    ]


def _caveats(run: Digest) -> Iterator[str]:
    for feeder in run.feeders:
        layout = feeder.record.layout
        yield from real_world(layout)
        if layout.synthetic:
            yield f"These inputs are synthetic, not measured: {', '.join(layout.synthetic)}."
        if feeder.record.manifest.perfect_forecast:
            yield "The controller had a perfect forecast, which no real one has."
        if feeder.interval_s > layout.step_s:
            yield (
                f"The record keeps one step every {duration(feeder.interval_s)}, so the plots can "
                "miss short events. The figures cover every step."
            )
        yield from guessed(feeder.record.events())
        if feeder.summary.get("commands"):
            yield "An operator gave commands during the run; they are listed under Events."


def _ending(run: Digest) -> Iterator[Finding]:
    status, after = run.summary["status"], duration(run.span_s)
    if status == "failed":
        yield Finding(False, f"The run failed after {after}: {run.summary['error']}", "run failed")
    elif status == "running":
        yield Finding(False, f"The run is still going; this covers {after}.", "not finished")
    elif status == "stopped" and run.layout.steps is not None:
        planned = duration(run.layout.steps * run.layout.step_s)
        yield Finding(False, f"The run was stopped after {after} of {planned}.", "stopped early")


def _voltage(run: Digest) -> Iterator[Finding]:
    summary = run.summary
    if summary.get("voltage_min_pu") is None:
        return
    reached = f"{summary['voltage_min_pu']:.3f} to {summary['voltage_max_pu']:.3f} pu"
    bands = {feeder.record.layout.limits_pu for feeder in run.feeders}
    limits = "{:g}–{:g} pu".format(*bands.pop()) if len(bands) == 1 else "its limits"
    if minutes := summary["node_minutes_outside"]:
        nodes = [node for feeder in run.feeders for node in feeder.summary["worst_nodes"]]
        longest_s = 60 * max(node["minutes_outside"] for node in nodes)
        worst = f" for {duration(longest_s)} at the worst node"
        text = f"Voltage left {limits}{worst}, and ranged from {reached}."
        yield Finding(False, text, f"{number(minutes)} node-minutes outside the limits")
    else:
        which = "measured" if run.layout.field else "served"
        yield Finding(True, f"Voltage stayed within {limits} at every {which} node ({reached}).")


def _equipment(run: Digest) -> Iterator[Finding]:
    for key, what in EQUIPMENT_FAULTS.items():
        if names := [
            feeder.qualified(name)
            for feeder in run.feeders
            for name in feeder.summary.get("equipment", {}).get(key, ())
        ]:
            text = f"These devices or meters {what}: {listing(names)}."
            yield Finding(False, text, f"{counted(len(names), 'device')} {what}")


def _supply(run: Digest) -> Iterator[Finding]:
    if minutes := run.summary.get("node_minutes_unsupplied"):
        lost = f"{number(minutes)} node-minutes without supply"
        yield Finding(False, f"An outage cost {lost}, which no voltage figure counts.", lost)
    if trips := run.summary.get("inverter_trips"):
        text = f"Inverters tripped on their voltage {counted(trips, 'time')}."
        yield Finding(False, text, counted(trips, "inverter trip"))


def _loading(run: Digest) -> Iterator[Finding]:
    heaviest = [
        (each["max_pu"], feeder.qualified(each["element"]))
        for feeder in run.feeders
        for each in feeder.summary.get("most_loaded", ())[:1]
    ]
    if heaviest:
        pu, name = max(heaviest)
        text = f"The most loaded element, {name}, reached {pu:.0%} of its rating."
        yield Finding(pu <= 1 + LOADING_HYSTERESIS_PU, text, f"{name} overloaded")


def _cars(run: Digest) -> Iterator[Finding]:
    served, short, waiting = (
        run.summary.get(f"cars_{k}", 0) for k in ("served", "short", "plugged_in")
    )
    rest = f" {counted(waiting, 'car')} had yet to finish." if waiting else ""
    if short:
        lacking = number(run.summary.get("ev_short_kwh"))
        text = f"{short:,} of {counted(served + short, 'car')} left short, by {lacking} kWh in all."
        yield Finding(False, text + rest, f"{counted(short, 'car')} left short")
    elif served or waiting:
        yield Finding(True, f"No car left short; {served:,} got all they asked for.{rest}")


def _loop(run: Digest) -> Iterator[Finding]:
    for figure, text, brief in (
        ("steps_not_converged", "The power flow did not converge at {}.", "steps not converged"),
        ("missed_deadlines", "The controller's answer was late at {}.", "deadlines missed"),
        ("fallback_steps", "The devices followed their fallback for {}.", "devices fell back"),
    ):
        if count := run.summary.get(figure):
            yield Finding(False, text.format(counted(count, "step")), brief)
    for what in ("failed", "late"):
        if count := run.summary.get(f"plans_{what}"):
            text = f"The last plan stayed in force for {counted(count, f'{what} plan')}."
            yield Finding(False, text, f"plans {what}")
