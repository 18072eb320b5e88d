"""Real devices in place of simulated ones: the plant uses what they report."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from gridloop_feeders.base.arrays import Indices, Matrix, Vector
from gridloop_feeders.model.signals import Measurement

# Columns of a table of reports, which has a row for each external device: the inverters, then the
# batteries, then the chargers. A silent device's KW is NaN, as is anything that it did not state.
KW, KVAR, AVAILABLE_KW, STORED_KWH = range(4)
REPORT_COLUMNS = 4


@dataclass(frozen=True, eq=False)
class External:
    """Which inverters, batteries and chargers are real, each by ascending index."""

    inverters: Indices
    batteries: Indices
    chargers: Indices

    @classmethod
    def none(cls) -> "External":
        return cls(*(np.zeros(0, np.intp) for _ in range(3)))

    def __len__(self) -> int:
        return len(self.inverters) + len(self.batteries) + len(self.chargers)

    def silent(self) -> Matrix:
        return np.full((len(self), REPORT_COLUMNS), np.nan)

    def split(self, reports: Matrix) -> list[Matrix]:
        return np.split(reports, np.cumsum([len(self.inverters), len(self.batteries)]))


def with_reported(simulated: Vector, positions: Indices, reports: Matrix, column: int) -> Vector:
    """Put in what the devices reported. A silent one draws and gives nothing.

    The simulated sun says nothing of a real inverter, so one that does not state its own gets none.
    """
    values = simulated.copy()
    stated = reports[:, column]
    unstated = values[positions] if column == STORED_KWH else 0
    values[positions] = np.where(np.isnan(stated), unstated, stated)
    return values


def with_silence(online: Vector, positions: Indices, reports: Matrix) -> Vector:
    online = online.copy()
    online[positions[np.isnan(reports[:, KW])]] = 0
    return online


def mark_unheeding(state: Measurement, external: External, rows: Sequence[int]) -> None:
    """Have the controller plan around these devices. Their power still counts."""
    if len(rows):
        unheeding = np.zeros((len(external), 1))
        unheeding[list(rows)] = 1
        inverters, batteries, chargers = (part[:, 0] > 0 for part in external.split(unheeding))
        state.inverter_online = state.inverter_online.copy()
        state.inverter_online[external.inverters[inverters]] = 0
        state.battery_online = state.battery_online.copy()
        state.battery_online[external.batteries[batteries]] = 0
        obeying = ~np.isin(state.cars.charger, external.chargers[chargers])
        state.car_online = state.car_online * obeying
