"""The tables of a report."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from gridloop.reporting.digest import Digest, FeederDigest
from gridloop.reporting.wording import UNKNOWN, clock, event_line, number
from gridloop_federates.record.figures import figure_of, tabled_figures
from gridloop_federates.record.summary import SHORT_KWH, WORST_NODES
from gridloop_feeders.plant.chargers import Stay

MOST_ROWS = 25
_LEAST_ROWS = 5
_MOST_EVENTS = 200


@dataclass(frozen=True)
class ReportTable:
    head: Sequence[str]
    rows: Sequence[Sequence[str]]
    note: str = ""
    best: set[tuple[int, int]] = field(default_factory=set)  # row and column of cells to stress


def figures(summaries: Mapping[str, Mapping[str, Any]], ranked: bool = True) -> ReportTable:
    rows: list[list[str]] = []
    best = set()
    for figure in tabled_figures(summaries.values()):
        digits = figure.decimals if figure.decimals > 1 else None  # else by the value's size
        values = [figure_of(summary, figure.name) for summary in summaries.values()]
        cells, known = [number(v, digits) for v in values], [v for v in values if v is not None]
        if ranked and figure.less_is_better and len(set(cells) - {UNKNOWN}) > 1:
            least = number(min(known), digits)
            best |= {(len(rows), i) for i, cell in enumerate(cells, 1) if cell == least}
        if known:
            rows.append([figure.label, *cells])
    return ReportTable(
        ["", *summaries], rows, "Bold is the lowest of its row." if best else "", best
    )


def worst_nodes(run: Digest) -> ReportTable:
    """List the nodes that were longest outside the limits; failing any, the closest to them."""
    head = ["Node", "Minutes out", "Min pu", "Max pu"]
    outside = [
        (-node["minutes_outside"], feeder.qualified(node["node"]), node["min_pu"], node["max_pu"])
        for feeder in run.feeders
        for node in feeder.summary.get("worst_nodes", ())
    ]
    if outside:
        worst = sorted(outside, key=lambda node: node[0])[:WORST_NODES]
        return ReportTable(
            head, [[n, number(-m), number(a, 4), number(b, 4)] for m, n, a, b in worst]
        )
    closest = []
    for feeder in run.feeders:
        layout, lowest, highest = feeder.record.layout, feeder.lowest_pu, feeder.highest_pu
        margin = np.minimum(lowest - layout.limits_pu[0], layout.limits_pu[1] - highest)
        closest += [
            (margin[i], feeder.qualified(layout.nodes[layout.served[i]]), lowest[i], highest[i])
            for i in np.argsort(margin)[:5]
            if np.isfinite(margin[i])
        ]
    rows = [[name, "0", number(a, 4), number(b, 4)] for _, name, a, b in sorted(closest)[:5]]
    note = "No node left the limits. These came closest." if rows else "No voltage was recorded."
    return ReportTable(head, rows, note)


def most_loaded(run: Digest) -> ReportTable | None:
    found = [
        (each["max_pu"], feeder.qualified(each["element"]))
        for feeder in run.feeders
        for each in feeder.summary.get("most_loaded", ())
    ]
    found.sort(reverse=True)
    shown = found[: max(sum(pu > 1 for pu, _ in found), _LEAST_ROWS)][:MOST_ROWS]
    rows = [[name, number(100 * pu, 0)] for pu, name in shown]
    return ReportTable(["Line or transformer", "Most, % of rating"], rows) if rows else None


def cars_not_served(run: Digest) -> ReportTable:
    short = []
    for feeder in run.feeders:
        layout = feeder.record.layout
        rating = dict(zip(layout.chargers.ids, layout.chargers.rating, strict=True))
        for stay in feeder.record.stays():
            lacking = stay.requested_kwh - stay.delivered_kwh
            if stay.left_s is None or lacking <= SHORT_KWH:
                continue
            hours = (stay.departure_s - max(stay.arrival_s, 0)) / 3600
            if _cut_off(feeder, stay):
                cause = "outage"
            elif stay.requested_kwh > rating.get(stay.id, np.inf) * hours + SHORT_KWH:
                cause = "stay too short"
            else:
                cause = (
                    "left early" if stay.left_s < stay.departure_s - layout.step_s else "held back"
                )
            times = (clock(layout, time_s)[:-3] for time_s in (stay.arrival_s, stay.left_s))
            energies = (number(kwh, 2) for kwh in (stay.requested_kwh, lacking))
            short.append((lacking, [feeder.qualified(stay.id), *times, *energies, cause]))
    short.sort(key=lambda car: -car[0])
    note = "" if short else "No car left short."
    if len(short) > MOST_ROWS:
        note = f"The {MOST_ROWS} that lacked most, of {len(short):,}."
    head = ["Car", "Arrived", "Left", "Asked for, kWh", "Lacked, kWh", "Cause"]
    return ReportTable(head, [row for _, row in short[:MOST_ROWS]], note)


def _cut_off(feeder: FeederDigest, stay: Stay) -> bool:
    layout = feeder.record.layout
    if not feeder.unsupplied_s or stay.id not in layout.chargers.ids:
        return False
    first_s, last_s = feeder.unsupplied_s.get(
        layout.chargers.bus[layout.chargers.ids.index(stay.id)], (np.inf, -np.inf)
    )
    return first_s < stay.departure_s and last_s >= stay.arrival_s


def events(run: Digest) -> ReportTable:
    """List what happened. Where that is too much, commands go before alarms."""
    found = [(event, feeder) for feeder in run.feeders for event in feeder.record.events()]
    kept = sorted(found, key=lambda pair: (pair[0].kind != "command", pair[0].time_s))
    rows = [
        [clock(run.layout, event.time_s), feeder.qualified(event_line(event))]
        for event, feeder in sorted(kept[:_MOST_EVENTS], key=lambda pair: pair[0].time_s)
    ]
    note = f"{len(rows)} of {len(found):,}; the record has them all." if found[len(rows) :] else ""
    return ReportTable(["Time", "Event"], rows, note)
