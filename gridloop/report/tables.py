"""The tables of a report."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from gridloop.expectations import figure_of
from gridloop.federates.record.tally import SHORT_KWH, WORST_NODES
from gridloop.report.digest import Digest
from gridloop.report.wording import UNKNOWN, clock, event_line, number

MOST_ROWS = 25
_MOST_EVENTS = 200
# Figure, words, decimals, and whether less is better.
_FIGURES = (
    ("node_minutes_outside", "Outside the voltage limits, node-minutes", None, True),
    ("voltage_min_pu", "Lowest voltage, pu", 4, False),
    ("voltage_max_pu", "Highest voltage, pu", 4, False),
    ("tap_steps", "Tap steps", None, True),
    ("head_peak_kw", "Peak at the head, kW", None, True),
    ("net_load_std_kw", "Spread of net load (standard deviation), kW", None, True),
    ("loss_kwh", "Losses, kWh", None, True),
    ("solar_available_kwh", "Solar available, kWh", None, False),
    ("solar_curtailed_kwh", "Solar curtailed, kWh", None, True),
    ("inverter_kvarh", "Inverter reactive energy, kvarh", None, False),
    ("ev_requested_kwh", "Charging requested, kWh", None, False),
    ("ev_delivered_kwh", "Charging delivered, kWh", None, False),
    ("cars_short", "Cars left short", None, True),
    ("missed_deadlines", "Missed deadlines", None, True),
    ("latency_ms.p50", "Latency, median, ms", 2, False),
    ("latency_ms.p99", "Latency, 99th percentile, ms", 2, False),
)


@dataclass(frozen=True)
class Table:
    head: Sequence[str]
    rows: Sequence[Sequence[str]]
    note: str = ""
    best: set[tuple[int, int]] = field(default_factory=set)  # row and column of cells to stress


def figures(summaries: Mapping[str, Mapping[str, Any]], ranked: bool = True) -> Table:
    rows: list[list[str]] = []
    best = set()
    for figure, words, digits, less_is_better in _FIGURES:
        values = [figure_of(summary, figure) for summary in summaries.values()]
        cells, known = [number(v, digits) for v in values], [v for v in values if v is not None]
        if ranked and less_is_better and len(set(cells) - {UNKNOWN}) > 1:
            least = number(min(known), digits)
            best |= {(len(rows), i) for i, cell in enumerate(cells, 1) if cell == least}
        if known:
            rows.append([words, *cells])
    return Table(["", *summaries], rows, "Bold is the lowest of its row." if best else "", best)


def worst_nodes(run: Digest) -> Table:
    """List the nodes that were longest outside the limits; failing any, the closest to them."""
    head = ["Node", "Minutes out", "Min pu", "Max pu"]
    outside = [
        (-node["minutes_outside"], feeder.qualified(node["node"]), node["min_pu"], node["max_pu"])
        for feeder in run.feeders
        for node in feeder.summary.get("worst_nodes", ())
    ]
    if outside:
        worst = sorted(outside, key=lambda node: node[0])[:WORST_NODES]
        return Table(head, [[n, number(-m), number(a, 4), number(b, 4)] for m, n, a, b in worst])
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
    return Table(head, rows, note)


def cars_not_served(run: Digest) -> Table:
    short = []
    for feeder in run.feeders:
        layout = feeder.record.layout
        rating = dict(zip(layout.chargers.ids, layout.chargers.rating, strict=True))
        for stay in feeder.record.stays():
            lacking = stay.requested_kwh - stay.delivered_kwh
            if stay.left_s is None or lacking <= SHORT_KWH:
                continue
            hours = (stay.departure_s - max(stay.arrival_s, 0)) / 3600
            if stay.requested_kwh > rating.get(stay.id, np.inf) * hours + SHORT_KWH:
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
    return Table(head, [row for _, row in short[:MOST_ROWS]], note)


def events(run: Digest) -> Table:
    """List what happened. Where that is too much, commands go before alarms."""
    found = [(event, feeder) for feeder in run.feeders for event in feeder.record.events()]
    kept = sorted(found, key=lambda pair: (pair[0].kind != "command", pair[0].time_s))
    rows = [
        [clock(run.layout, event.time_s), feeder.qualified(event_line(event))]
        for event, feeder in sorted(kept[:_MOST_EVENTS], key=lambda pair: pair[0].time_s)
    ]
    note = f"{len(rows)} of {len(found):,}; the record has them all." if found[len(rows) :] else ""
    return Table(["Time", "Event"], rows, note)
