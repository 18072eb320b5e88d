"""Who moves the regulators and capacitors: their own relays, the controller, or nobody."""

import numpy as np

from gridloop_feeders.base.arrays import Mask, Vector
from gridloop_feeders.model.network import DEAD_PU
from gridloop_feeders.model.signals import Setpoints
from gridloop_feeders.plant.circuit import Circuit
from gridloop_feeders.powerflow.relays import Relays

_LEAST_TAP_TIME_S = 0.5  # a model may give none, but no motor is faster


class Switchgear:
    """A regulator's motor and control run on its own supply, so without that it holds its tap."""

    def __init__(self, circuit: Circuit, relays: Relays, step_s: float) -> None:
        self._circuit, self._relays = circuit, relays
        self._dead_v = DEAD_PU * relays.target_v
        self._taps_a_step = step_s / np.maximum(circuit.tap_time_s, _LEAST_TAP_TIME_S)
        self._travel = np.zeros(len(relays.target_v))  # towards the next commanded tap step
        self._dead: Mask = np.zeros(len(relays.target_v), bool)
        self._taps_commanded = False
        self._capacitors: bytes | None = None

    def sense(self, relay_v: Vector) -> None:
        dead = relay_v < self._dead_v
        if dead.tobytes() != self._dead.tobytes():
            self._dead = dead
            self._circuit.hold_taps(dead | self._taps_commanded)

    def obey(self, acting: Setpoints | None) -> None:
        """Follow the commands in force. With none, the relays take over from where things are."""
        circuit = self._circuit
        taps, capacitors = (acting.taps, acting.capacitors) if acting else (None, None)
        if self._taps_commanded != (taps is not None):
            self._taps_commanded = taps is not None
            circuit.hold_taps(self._dead | self._taps_commanded)
        if taps is not None:
            away = (np.clip(np.rint(taps), *self._relays.tap_range.T) - circuit.taps) * ~self._dead
            self._travel = (self._travel % 1 + self._taps_a_step) * (away != 0)
            if (moves := np.minimum(np.abs(away), np.floor(self._travel + 1e-9))).any():
                circuit.set_taps(circuit.taps + np.sign(away) * moves)
        if (told := None if capacitors is None else capacitors.tobytes()) != self._capacitors:
            self._capacitors, alone = told, np.full(len(circuit.capacitors), np.nan)
            circuit.command_capacitors(alone if capacitors is None else np.rint(capacitors))
