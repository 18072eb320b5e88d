"""An OpenDSS circuit stepped through time, with one constant-power load for each device site."""

from collections.abc import Callable

import numpy as np

from gridloop_feeders.base.arrays import Mask, Phasors, Vector
from gridloop_feeders.model.grid import Grid
from gridloop_feeders.model.network import Site
from gridloop_feeders.opendss import engine, members
from gridloop_feeders.opendss.controls import controls_held
from gridloop_feeders.opendss.engine import switch_capacitor
from gridloop_feeders.opendss.protection import Operation, ProtectionWatch
from gridloop_feeders.opendss.remedies import damp_generators
from gridloop_feeders.opendss.script import Script
from gridloop_feeders.opendss.unhonoured import ModelUse
from gridloop_feeders.plant.model_clock import ModelClock
from gridloop_feeders.plant.own_devices import OwnDevices

_SITE_PREFIX = "gridloop_site_"
# Each step starts from the last one's voltages, so this change between iterations leaves an error
# of about 1e-5 pu at most.
_STEP_TOLERANCE_PU = 5e-5
_VARIABLE, _FIXED = 0, 1  # OpenDSS's numbers for a load's status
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

    def __init__(self, script: Script, grid: Grid, use: ModelUse | None = None) -> None:
        from altdss import SetterFlags
        from dss import DSSException

        self._failure = DSSException
        self._in_place = SetterFlags.AvoidFullRecalc
        self._network = network = grid.network
        self._use = use = use or ModelUse()
        self._dss = dss = engine.build_circuit(script, use.own_devices)
        self._solution = dss.Solution
        # The load trace multiplies every load, and has the loads' shapes in it: OpenDSS, where it
        # follows shapes, must leave those alone.
        dss.Load.Status = _FIXED if use.mode else _VARIABLE
        self.clock = ModelClock(dss, script, grid.timeline, use)
        self.own = OwnDevices(dss, grid) if use.own_devices else None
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
        self.tripped_s: dict[int, Phasors] = {}  # as in `SolvedVoltages`
        self.hunting = False  # whether the controls found no rest in the last solve
        self._protection = ProtectionWatch(dss)
        self._operations: list[Operation] = []
        self._read_positions()

    def set_sites(self, kw: Vector, kvar: Vector) -> None:
        before, self._site_powers = self._site_powers, (kw.tobytes(), kvar.tobytes())
        if self._site_powers[0] != before[0]:
            self._sites._set_kW(kw, self._in_place)
        if self._site_powers != before:  # setting kW changes kvar too
            self._sites._set_kvar(kvar, self._in_place)

    def scale_loads(self, multiplier: float | Vector, kvar: Vector | None = None) -> None:
        """Multiply every load by one number, or each by its own. `kvar` gives theirs outright."""
        loads = self._network.loads
        if isinstance(multiplier, float) and kvar is None and not self._use.mode:
            self._solution.LoadMult = multiplier
        elif len(loads.kw):
            self._solution.LoadMult = 1.0
            self._loads._set_kW(loads.kw * multiplier, self._in_place)
            self._loads._set_kvar(loads.kvar * multiplier if kvar is None else kvar, self._in_place)
        self._dss.YMatrix.LoadsNeedUpdating = True  # which `solve_held` would not see for itself

    def set_source(self, pu: float | None) -> None:
        """Hold the source at this voltage, or with None leave it to the model."""
        self._dss.Vsource[0].pu = pu or self._network.source.pu
        self.clock.hold_source(pu is not None)

    def operate(self, element: int, closed: bool) -> None:
        name = self._network.elements[element].name
        engine.operate_switch(self._dss, name, closed)
        self._protection.accept(name)
        self._mark(element, closed, None)

    def take_operations(self) -> list[Operation]:
        """Return what the protection has done since the last call."""
        operations, self._operations = self._operations, []
        return operations

    def settle(self, step_s: float = 0.0) -> bool:
        """Let the controls come to rest at once.

        From then on they wait out their delays, unless steps are long beside every delay.
        """
        self.clock.set(0.0)
        if self.own is not None:  # OpenDSS's time series starts wherever the controls are
            self.static = self.clock.start_series()
            return self.solve_held() or self.solve_held()
        with controls_held(self._dss):  # protection takes its time, and is then reported
            converged = self._solve_controls(self._solution.SolveSnap)
        delays_s = [regulator.Delay for regulator in self._regulators]
        delays_s += [delay for c in self._capacitor_controls for delay in (c.Delay, c.DelayOff)]
        self.static = step_s >= _LONG_BESIDE * max(delays_s, default=np.inf) > 0
        self._dss("set controlmode=static" if self.static else "set controlmode=time")
        self._dss.ControlQueue.ClearQueue()
        return converged

    def follow_closely(self, tolerance_pu: float = _STEP_TOLERANCE_PU) -> None:
        """From now on each solve starts near its answer, so fewer iterations do."""
        if self.own is None:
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
                switch_capacitor(self._dss, capacitor, on=bool(wanted[index]))
        self._read_positions()

    def solve_held(self) -> bool:
        """Solve the power flow with no control acting. Return whether it converged."""
        self._solution.InitSnap()  # or the loads keep the multiplier of the last whole solve
        self._solution.SolveNoControl()
        if not (converged := bool(self._solution.Converged) or damp_generators(self._dss)):
            self.restart()
        return converged

    def solve(self, time_s: float) -> bool:
        """Solve the power flow and the controls that are due. Return whether it converged."""
        return self._solve_controls(lambda: self.clock.solve(time_s))

    def _solve_controls(self, solve: Callable[[], None]) -> bool:
        solution, self.hunting, acted = self._solution, False, True
        try:
            solve()
            acted = solution.ControlIterations > 1 or not solution.Converged
            if not solution.Converged and damp_generators(self._dss):
                solution.SolveSnap()
            converged = bool(solution.Converged)
        except self._failure:  # the controls ran out of iterations
            self._dss("var")  # any command clears the engine's abort flag
            self.hunting = converged = self.solve_held()  # a hunting control stops anywhere
        if acted:
            self._read_positions()
            self._read_protection()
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
        engine.release_circuit(self._dss)

    def _read_protection(self) -> None:
        for operation in self._protection.operations():
            self._operations.append(operation)
            for index, element in enumerate(self._network.elements):
                if element.name == operation.element:
                    admittance = members.admittance_of(self._protection.elements[element.name])
                    is_open = bool(operation.open_phases)
                    self._mark(index, not is_open, admittance if is_open else None)

    def _mark(self, element: int, closed: bool, tripped_s: Phasors | None) -> None:
        """Make new objects, since earlier readings keep the old ones."""
        self.closed = self.closed.copy()
        self.closed[element] = closed
        self.tripped_s = {i: each for i, each in self.tripped_s.items() if i != element}
        if tripped_s is not None:
            self.tripped_s[element] = tripped_s

    def _read_positions(self) -> None:
        self.taps = np.array([r.TapNum for r in self._regulators], dtype=float)
        self.capacitors = np.array([np.mean(c.States) for c in self._capacitors], dtype=float)
