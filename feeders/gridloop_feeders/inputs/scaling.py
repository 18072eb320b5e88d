"""Turns recorded values into multipliers, or into kW for a target."""

import numpy as np

from gridloop_feeders.base.arrays import Matrix, Vector
from gridloop_feeders.inputs.instants import Recording
from gridloop_feeders.inputs.settings import TraceSettings
from gridloop_feeders.inputs.tables.table import InputTable
from gridloop_feeders.inputs.tables.units import is_irradiance, to_kilo

PLAUSIBLE_MULTIPLIER = 2.0
MAX_MULTIPLIER = 1000.0


def to_multipliers(
    table: InputTable,
    settings: TraceSettings,
    recording: Recording,
    kind: str,
    rated_kw: Vector,
    cumulative: bool,
) -> Matrix:
    """Scale the recording's power in place. `rated_kw` is what each column drives."""
    values, said = recording.values, []
    for column, learnt, rating in zip(values.T, recording.units, rated_kw, strict=True):
        unit = learnt.value or ("kWh" if cumulative else None)
        if settings.scale < 0:
            column *= -1
        if kind == "solar" and np.nanmin(column) < 0:
            if -np.nanmin(column) > max(10 * np.nanmax(column), 0) and not is_irradiance(unit):
                remedy = "If production is recorded as negative, set `scale = -1`."
                raise table.error(None, "its solar power is negative.", remedy)
            np.maximum(column, 0, out=column)
            said.append("negative values were taken as 0")
        peak = float(max(np.nanmax(column), -np.nanmin(column)))
        how: str | float = settings.normalize
        if how == "auto":
            how = _automatic(kind, unit, peak, settings.columns is not None)
        divisor, words = _divisor(how, kind, unit, peak, float(rating))
        divisor = divisor / abs(settings.scale) if settings.scale else np.inf
        if divisor != 1:
            column /= divisor
        if words and settings.normalize == "auto":
            said.append(f"values were {words}; `normalize` chooses otherwise")
        if kind != "target" and peak / divisor > MAX_MULTIPLIER:
            what = f"it would multiply the rated power by up to {peak / divisor:,.4g}."
            raise table.error(None, what, 'Set `normalize` to "peak", "rating" or a divisor.')
        if kind != "target" and peak / divisor > PLAUSIBLE_MULTIPLIER:
            said.append(f"it multiplies the rated power by up to {peak / divisor:.3g}")
    table.notes.extend(list(dict.fromkeys(said))[:5])
    return values


def _automatic(kind: str, unit: str | None, peak: float, by_device: bool) -> str:
    if kind == "target" or unit in ("pu", "%"):
        return "none"
    if unit is None:
        return "none" if peak <= PLAUSIBLE_MULTIPLIER else "peak"
    return "rating" if by_device or is_irradiance(unit) else "peak"


def _divisor(
    how: str | float, kind: str, unit: str | None, peak: float, rated_kw: float
) -> tuple[float, str]:
    """Return what to divide by, and how to say so."""
    if not isinstance(how, str):
        return how, ""
    if how == "peak":
        return peak or 1.0, f"divided by their peak of {peak:,.6g}"
    if how == "none":
        return 1 / to_kilo(unit) if kind == "target" or unit == "%" else 1.0, ""
    if is_irradiance(unit):
        return 1 / to_kilo(unit), "divided by 1000 W/m²"
    return (rated_kw or np.inf) / to_kilo(unit), "divided by the rated kW"
