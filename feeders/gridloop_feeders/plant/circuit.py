"""An OpenDSS circuit stepped through time, with one constant-power load for each device site."""

import numpy as np

from gridloop_feeders.base.arrays import Mask, Phasors, Vector
from gridloop_feeders.model.grid import Grid
from gridloop_feeders.model.network import Site
from gridloop_feeders.opendss.engine import build_circuit, operate_switch, release_circuit
from gridloop_feeders.opendss.script import Script

_SITE_PREFIX = "gridloop_site_"
# Each step starts from the last one's voltages, so this change between iterations leaves an error
# of about 1e-5 pu at most.
_STEP_TOLERANCE_PU = 5e-5
_LONG_BESIDE = 2  # a step of this many times a control's delay leaves it time for all of its moves


def _site_command(index: int, site: Site) -> str:
    # Below a tenth of nominal voltage, constant power would need unbounded current.
    return (
        f'new load.{_SITE_PREFIX}{index} bus1="{site.bus}.{".".join(map(str, site.conductors))}" '
        f"phases={site.phases} conn={'delta' if site.delta else 'wye'} kv={float(site.kv)!r} "
        "kw=0 kvar=0 model=1 vlowpu=0.05 vminpu=0.1 vmaxpu=10 status=fixed"
    )


class Circuit:
    """The power flow of the plant. Regulators and capacitors act by their own controls."""

    def __init__(self, script: Script, grid: Grid) -> None:
        from altdss import SetterFlags
        from dss import DSSException

        self._failure = DSSException
        self._in_place = SetterFlags.AvoidFullRecalc
        self._network = network = grid.network
        self._dss = dss = build_circuit(script)
        self._solution = dss.Solution
        dss.Load.Status = 0  # the load trace multiplies every load, those marked fixed too
        first_site, self._site_powers = len(dss.Load), (b"", b"")
        if grid.sites:
            dss("\n".join(_site_command(i, site) for i, site in enumerate(grid.sites)))
            self._sites = dss.Load.batch(idx=np.arange(first_site, len(dss.Load)))
        number = {name: i for i, name in enumerate(dss.Load.Name)}
        self._loads = dss.Load.batch(idx=[number[name] for name in network.loads.names])
        self._regulators = [dss.RegControl[r.name] for r in network.regulators]
        self._capacitors = [dss.Capacitor[c.name] for c in network.capacitors]
        self._capacitor_controls = [control for control in dss.CapControl if control.Enabled]
        self._most_moves = [regulator.MaxTapChange for regulator in self._regulators]
        self.tap_time_s = np.array([regulator.TapDelay for regulator in self._regulators], float)
        self.held: Mask = np.zeros(len(self._regulators), bool)
        self.static = False  # whether the controls come to rest within each step
        self._solution.BuildYMatrix(2, True)
        order = {name.lower(): i for i, name in enumerate(dss.YNodeOrder())}
        self._order: np.ndarray | None = np.array([order[name] for name in network.node_names])
        if np.array_equal(self._order, np.arange(len(order))):
            self._order = None
        self.closed = np.array([element.is_closed for element in network.elements])
        self._read_positions()

    def set_sites(self, kw: Vector, kvar: Vector) -> None:
        before, self._site_powers = self._site_powers, (kw.tobytes(), kvar.tobytes())
        if self._site_powers[0] != before[0]:
            self._sites._set_kW(kw, self._in_place)
        if self._site_powers != before:  # setting kW changes kvar too
            self._sites._set_kvar(kvar, self._in_place)

    def scale_loads(self, multiplier: float | Vector) -> None:
        """Multiply the kW and kvar of every load by one number, or of each by its own."""
        if isinstance(multiplier, float):
            self._solution.LoadMult = multiplier
        elif len(multiplier):
            self._solution.LoadMult = 1.0
            self._loads._set_kW(self._network.loads.kw * multiplier, self._in_place)
            self._loads._set_kvar(self._network.loads.kvar * multiplier, self._in_place)

    def set_source(self, pu: float) -> None:
        self._dss.Vsource[0].pu = pu

    def operate(self, element: int, closed: bool) -> None:
        operate_switch(self._dss, self._network.elements[element].name, closed)
        self.closed = self.closed.copy()
        self.closed[element] = closed

    def settle(self, step_s: float = 0.0) -> bool:
        """Let the controls come to rest at once.

        From then on they wait out their delays, unless steps are long beside every delay.
        """
        converged = self.solve(0.0)
        delays_s = [regulator.Delay for regulator in self._regulators]
        delays_s += [delay for c in self._capacitor_controls for delay in (c.Delay, c.DelayOff)]
        self.static = step_s >= _LONG_BESIDE * max(delays_s, default=np.inf) > 0
        self._dss("set controlmode=static" if self.static else "set controlmode=time")
        self._dss.ControlQueue.ClearQueue()
        return converged

    def follow_closely(self, tolerance_pu: float = _STEP_TOLERANCE_PU) -> None:
        """From now on each solve starts near its answer, so fewer iterations do."""
        self._solution.Tolerance, self._solution.MinIterations = tolerance_pu, 1

    def hold_taps(self, held: Mask) -> None:
        """Keep these regulators from acting on their relays, and let the others act."""
        for index in np.flatnonzero(held != self.held).tolist():
            self._regulators[index].MaxTapChange = 0 if held[index] else self._most_moves[index]
        self.held = held

    def set_taps(self, taps: Vector) -> None:
        for index in np.flatnonzero(taps != self.taps).tolist():
            self._regulators[index].TapNum = int(taps[index])
        self._read_positions()

    def command_capacitors(self, wanted: Vector) -> None:
        """Put each capacitor in service or out. One whose entry is NaN is left to its control."""
        for index, capacitor in enumerate(self._capacitors):
            told, name = not np.isnan(wanted[index]), capacitor.Name.lower()
            for control in self._capacitor_controls:
                if control.Capacitor_str.lower() == name and control.Enabled == told:
                    control.Enabled = not told
            if told and self.capacitors[index] != wanted[index]:
                capacitor.States = [int(wanted[index])] * capacitor.NumSteps
                capacitor.Close(1, 0)
        self._read_positions()

    def solve_held(self) -> bool:
        """Solve the power flow with no control acting. Return whether it converged."""
        self._solution.SolveNoControl()
        if not (converged := bool(self._solution.Converged)):
            self.restart()
        return converged

    def solve(self, time_s: float) -> bool:
        """Solve the power flow and the controls that are due. Return whether it converged."""
        solution = self._solution
        hour, seconds = divmod(time_s, 3600.0)
        solution.Hour, solution.Seconds = int(hour), seconds
        try:
            solution.SolveSnap()
            converged = bool(solution.Converged)
        except self._failure:  # the controls ran out of iterations
            self._dss("var")  # any command clears the engine's abort flag
            converged = self.static and self.solve_held()  # a hunting control stops anywhere
        if not converged or solution.ControlIterations > 1:
            self._read_positions()
        if not converged:
            self.restart()
        return converged

    def restart(self) -> None:
        """Start the next iteration from the linear solution instead of the last voltages."""
        self._solution.SolveDirect()

    def voltage_v(self) -> Phasors:
        voltage = self._dss.YNodeVarray()
        return voltage if self._order is None else voltage[self._order]

    def head_kva(self) -> complex:
        return -complex(self._dss.TotalPower())

    def load_kva(self) -> Phasors:
        return np.asarray(self._loads.TotalPowers())

    def close(self) -> None:
        release_circuit(self._dss)

    def _read_positions(self) -> None:
        self.taps = np.array([r.TapNum for r in self._regulators], dtype=float)
        self.capacitors = np.array([np.mean(c.States) for c in self._capacitors], dtype=float)
