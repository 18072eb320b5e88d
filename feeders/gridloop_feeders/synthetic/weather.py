"""Synthetic sun: the output of solar panels as a share of their rating."""

from datetime import date

import numpy as np

from gridloop_feeders.base.arrays import Vector
from gridloop_feeders.model.timeline import Timeline
from gridloop_feeders.model.trace import Trace
from gridloop_feeders.synthetic.days import DAY_S, daily_rng, smooth_noise, trace_of_days

SKIES = ("clear", "cloudy")
LATITUDE = np.radians(35)
TILT = np.radians(20)  # towards the south
SOLAR_NOON_H = 12.5
SAMPLE_S = 10.0


def synthetic_sun(timeline: Timeline, seed: int, sky: str = "clear") -> Trace:
    """Return a clear sky at 35° north, or the same with cumulus passing over."""
    if sky not in SKIES:
        raise ValueError(f"the sky is one of {SKIES}, not {sky!r}")

    def one_day(day: date) -> Vector:
        if sky == "clear":
            return _clear(day, 6 * SAMPLE_S)
        return _clear(day, SAMPLE_S) * _clouds(daily_rng(seed, "sun", day))

    return trace_of_days(timeline, one_day)


def _clear(day: date, sample_s: float) -> Vector:
    """The beam falls with air mass as 0.7 ** (m ** 0.678); a tenth more is diffuse."""
    hour_angle = np.radians(15 * (np.arange(0, DAY_S, sample_s) / 3600 - SOLAR_NOON_H))
    declination = np.radians(23.45) * np.sin(2 * np.pi * (284 + day.timetuple().tm_yday) / 365)
    height, on_panel = (
        np.sin(latitude) * np.sin(declination)
        + np.cos(latitude) * np.cos(declination) * np.cos(hour_angle)
        for latitude in (LATITUDE, LATITUDE - TILT)
    )
    beam = 0.7 ** (np.maximum(height, 1e-3) ** -0.678 - 1) * (height > 0)
    return beam * (np.maximum(on_panel, 0) + 0.1) / 1.1


def _clouds(rng: np.random.Generator) -> Vector:
    """Shadows last minutes and have edges of tens of seconds; the cover drifts over hours."""
    samples = round(DAY_S / SAMPLE_S)
    cover = -0.45 + 0.4 * smooth_noise(rng, samples, 3600 / SAMPLE_S)
    field = smooth_noise(rng, samples, 150 / SAMPLE_S) + 0.15 * smooth_noise(rng, samples, 3)
    shade = 0.5 + 0.5 * np.tanh(3 * (field + cover))
    depth = np.clip(0.65 + 0.08 * smooth_noise(rng, samples, 600 / SAMPLE_S), 0.4, 0.85)
    return 1 - depth * shade
