"""Gan's four-controller experiment (2015, section 3.4), on synthetic load and wind.

A day of 144 slots starts at 20:00. Like cars arrive until 12:00, each wanting 10 kWh within eight
hours at up to 3.3 kW. The wind forecast improves as a martingale. Each controller is scored by how
far its variance lies above the offline optimum's. The plot goes to the file named, or to
wind_experiment.html.
"""

import sys
from dataclasses import dataclass
from functools import cache

import numpy as np
from plotly.subplots import make_subplots
from scipy.signal import lfilter
from threadpoolctl import threadpool_limits

from gridloop_controller.forecast.windows import TurnTaking, Windows
from gridloop_controller.loads.flatten import flatten

SLOTS, LAST_ARRIVAL, STAY = 144, 96, 48
CAR_ENERGY, CAR_KW = 60.0, 3.3  # 10 kWh, in kW times slots
MEAN_LOAD_KW, CAPACITY_FACTOR, DAYS = 10_000.0, 0.15, 5
CONTROLLERS = {
    "static, arrivals known": "#d95f02",
    "real time, arrivals known": "#1b9e77",
    "real time, with a pseudo-load": "#7570b3",
}
PANELS = {  # each point is the wind's share of load, the cars' share, and the day-ahead error
    "Forecast error, % (wind and cars 10%)": {e: (10, 10, e) for e in (0, 7.5, 15, 22.5)},
    "Forecast error, % (wind and cars 20%)": {e: (20, 20, e) for e in (0, 9, 18, 22.5)},
    "Cars, % of load (wind 20%, error 18%)": {c: (20, c, 18) for c in (5, 20, 30)},
    "Wind, % of load (cars 20%, error 18%)": {w: (w, 20, 18) for w in (5, 20, 25)},
}


@dataclass(frozen=True)
class Day:
    forecasts: np.ndarray  # row t is the base load as seen after t slots; the last is the truth
    cars: Windows  # one load for each slot's arrivals
    mean_arrivals: float


def invent_day(seed: int, wind_share: float, car_share: float, error: float) -> Day:
    rng, slot = np.random.default_rng(seed), np.arange(SLOTS)
    phase = 2 * np.pi * (20 + slot / 6) / 24
    load = MEAN_LOAD_KW * (1 + 0.27 * np.cos(phase - 4.5) + 0.08 * np.cos(2 * phase - 4.2))
    nameplate = wind_share * MEAN_LOAD_KW / CAPACITY_FACTOR
    gusts = lfilter([np.sqrt(1 - 0.99**2)], [1, -0.99], rng.normal(size=SLOTS + 500))[500:]
    wind = nameplate * np.minimum(CAPACITY_FACTOR * np.exp(0.7 * gusts - 0.7**2 / 2), 1)
    ahead = slot - slot[:, None] + 1  # of each slot, from the slot in which some news comes
    sigma = error * nameplate / np.sqrt(np.sum(1 / (slot + 1)))
    news = rng.normal(size=ahead.shape) * sigma * (ahead > 0) / np.sqrt(np.maximum(ahead, 1))
    unknown = np.vstack([news[::-1].cumsum(axis=0)[::-1], np.zeros(SLOTS)])
    mean = car_share * load.sum() / CAR_ENERGY / LAST_ARRIVAL
    count, start = mean * rng.uniform(0.8, 1.2, LAST_ARRIVAL), np.arange(LAST_ARRIVAL, dtype=float)
    cars = Windows(start, start + STAY, count * CAR_ENERGY, count * CAR_KW)
    return Day(load - wind - unknown, cars, mean)


def open_loop(base: np.ndarray, cars: Windows) -> np.ndarray:
    turns = TurnTaking(cars, SLOTS)
    for _ in range(40):
        turns.sweep(base)
    return turns.power_kw


def from_slot(cars: Windows, owed: np.ndarray, slot: int) -> Windows:
    start, end = np.maximum(cars.start - slot, 0), np.maximum(cars.end - slot, 0)
    return Windows(start, end, np.maximum(owed, 0), cars.max_kw).within(SLOTS - slot)


def real_time_knowing(day: Day, first_plan: np.ndarray) -> np.ndarray:
    power = first_plan.copy()
    for slot in range(SLOTS):
        cars = from_slot(day.cars, day.cars.energy - power[:, :slot].sum(axis=1), slot)
        turns = TurnTaking(cars, SLOTS - slot, power[:, slot:])
        for _ in range(3):  # from the last slot's schedules
            turns.sweep(day.forecasts[slot + 1, slot:])
    return power


def real_time(day: Day) -> np.ndarray:
    """Algorithm 2, with the thesis's unbounded pseudo-load."""
    power = np.zeros((LAST_ARRIVAL, SLOTS))
    for slot in range(SLOTS):
        here = (day.cars.start <= slot) & (slot < day.cars.end)
        cars = from_slot(day.cars, day.cars.energy - power.sum(axis=1), slot)[here]
        to_come = day.mean_arrivals * CAR_ENERGY * max(LAST_ARRIVAL - 1 - slot, 0)
        pseudo = Windows(*np.array([[1], [SLOTS - slot], [to_come], [to_come]]))
        base = day.forecasts[slot + 1, slot:]
        power[here, slot] = flatten(base, cars, pseudo, listed=1, sweeps=2)[0][:, 0]
    return power


@cache
def suboptimality(wind: float, cars: float, error: float) -> np.ndarray:
    """Return each controller's excess variance in percent, over all days together."""
    variances = np.zeros(4)
    for seed in range(DAYS):
        day = invent_day(seed, wind / 100, cars / 100, error / 100)
        truth, static = day.forecasts[-1], open_loop(day.forecasts[0], day.cars)
        plans = open_loop(truth, day.cars), static, real_time_knowing(day, static), real_time(day)
        variances += [(truth + plan.sum(axis=0)).var() for plan in plans]
    return 100 * (variances[1:] / variances[0] - 1)


def main(path: str = "wind_experiment.html") -> None:
    figure = make_subplots(2, 2)
    print("Variance above the offline optimum, %:", "; ".join(CONTROLLERS))
    for index, (title, points) in enumerate(PANELS.items()):
        scores = np.array([suboptimality(*point) for point in points.values()])
        print(title)
        for x, row in zip(points, scores, strict=True):
            print(f"{x:8}", *(f"{score:8.1f}" for score in row))
        place = {"row": index // 2 + 1, "col": index % 2 + 1}
        for (name, colour), line in zip(CONTROLLERS.items(), scores.T, strict=True):
            style = {"name": name, "line_color": colour, "showlegend": index == 0}
            figure.add_scatter(x=list(points), y=line, **style, **place)
        figure.update_xaxes(title=title, **place)
        figure.update_yaxes(title="Variance above the optimum, %", rangemode="tozero", **place)
    figure.update_layout(title="Four controllers on synthetic wind", template="simple_white")
    figure.write_html(path)
    print("In the thesis, on recorded wind: static is 4.2 times real time at 22.5% error (first")
    print(f"panel), and 14.9 times with 30% cars (third). The plot is in {path}.")


if __name__ == "__main__":
    with threadpool_limits(1):
        main(*sys.argv[1:2])
