"""Every number of a run's summary: its words, its unit, and how several feeders' combine.

`[expect]`, sweeps, the totals of several feeders, the terminal and the report all read this table.
"""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from typing import Any


@dataclass(frozen=True)
class Figure:
    """`name` is its key in the summary, dotted where it lies inside a group."""

    name: str
    words: str
    unit: str = ""
    combine: Callable[[list[Any]], Any] | None = sum  # None if it needs the feeders' series
    decimals: int = 0
    less_is_better: bool = False
    timed: bool = False  # by the wall clock, so equal runs differ in it
    tabled: bool = True  # in the terminal's and the report's table
    needs: str | None = None  # there, only when this figure is above zero

    @property
    def label(self) -> str:
        return f"{self.words}, {self.unit}" if self.unit else self.words


def _fault(name: str, words: str, timed: bool = False) -> Figure:
    """A count that is shown only if there is something to count."""
    return Figure(name, words, less_is_better=True, timed=timed, needs=name)


_SUN = "solar_available_kwh"
_CARS = "ev_requested_kwh"

# New figures go at the end, since this is also the order of a sweep's columns.
_ALL = (
    Figure("steps", "Steps", combine=min, tabled=False),
    Figure("wall_s", "Wall time", "s", max, timed=True, tabled=False),
    _fault("steps_not_converged", "Steps that did not converge"),
    _fault("fallback_steps", "Steps in fallback"),
    Figure(
        "node_minutes_outside", "Node-minutes outside the limits", decimals=1, less_is_better=True
    ),
    Figure("voltage_min_pu", "Lowest voltage", "pu", min, decimals=4),
    Figure("voltage_max_pu", "Highest voltage", "pu", max, decimals=4),
    Figure("tap_steps", "Tap steps", less_is_better=True),
    Figure("loss_kwh", "Losses", "kWh", decimals=1, less_is_better=True),
    Figure("head_peak_kw", "Peak at the head", "kW", None, less_is_better=True),
    Figure(
        "net_load_std_kw",
        "Net load's standard deviation",
        "kW",
        None,
        less_is_better=True,
        needs="net_load_std_kw",
    ),
    Figure(_SUN, "Solar available", "kWh", decimals=1, needs=_SUN),
    Figure(
        "solar_curtailed_kwh", "Solar curtailed", "kWh", decimals=1, less_is_better=True, needs=_SUN
    ),
    Figure("inverter_kvarh", "Inverters' reactive energy", "kvarh", needs="inverter_kvarh"),
    Figure(_CARS, "Cars asked for", "kWh", decimals=1, needs=_CARS),
    Figure("ev_delivered_kwh", "Cars got", "kWh", decimals=1, needs=_CARS),
    Figure("ev_short_kwh", "Cars left without", "kWh", decimals=1, tabled=False),
    Figure("cars_served", "Cars served", tabled=False),
    Figure("cars_short", "Cars that left short", less_is_better=True, needs=_CARS),
    Figure("cars_plugged_in", "Cars still charging at the end", needs="cars_plugged_in"),
    Figure("alarms", "Alarms", tabled=False),
    Figure("commands", "Commands", tabled=False),
    Figure("missed_deadlines", "Missed deadlines", less_is_better=True, timed=True),
    Figure("latency_ms.p50", "Latency, median", "ms", max, decimals=2, timed=True),
    Figure("latency_ms.p99", "Latency, 99th percentile", "ms", max, decimals=2, timed=True),
    Figure("latency_ms.max", "Latency, longest", "ms", max, decimals=2, timed=True, tabled=False),
    Figure("lateness_max_ms", "Latest start of a step", "ms", max, timed=True, tabled=False),
    Figure("plans_adopted", "Plans adopted", needs="plans_failed"),
    _fault("plans_late", "Plans that were late", timed=True),
    _fault("plans_failed", "Plans that failed"),
    _fault("node_minutes_unsupplied", "Node-minutes without supply"),
    Figure(
        "loading_max_pu",
        "Highest loading",
        "pu of rating",
        max,
        decimals=3,
        less_is_better=True,
        needs="loading_max_pu",
    ),
    _fault("inverter_trips", "Inverter trips"),
    Figure("equipment_writes", "Orders written to equipment", timed=True, needs="equipment_writes"),
    _fault("equipment_never_heard", "Devices and meters never heard from"),
)
FIGURES = {figure.name: figure for figure in _ALL}


def figure_of(summary: Mapping[str, Any], name: str) -> float | None:
    """Return a figure by its dotted name, or None if the run did not produce it."""
    group, _, name = name.rpartition(".")
    value: float | None = (summary.get(group, {}) if group else summary).get(name)
    return value


def tabled_figures(summaries: Iterable[Mapping[str, Any]]) -> list[Figure]:
    """Return the figures that are worth a row in a table of these runs."""
    nonzero = {name for summary in summaries for name in FIGURES if figure_of(summary, name)}
    return [f for f in FIGURES.values() if f.tabled and (f.needs is None or f.needs in nonzero)]
