"""The simulated inverters. Each follows its settings by its own terminals, link or no link."""

from itertools import compress

import numpy as np

from gridloop_feeders.base.arrays import Mask, Vector
from gridloop_feeders.base.names import listing
from gridloop_feeders.model.curves import SETTLING_STEP_S, InverterCurves, reading_period_s
from gridloop_feeders.model.devices import fit_circle
from gridloop_feeders.model.grid import Grid
from gridloop_feeders.model.ieee1547 import Ieee1547, Ieee1547Settings
from gridloop_feeders.model.laws import DroopLaw, IncrementalLaw, LocalLaw
from gridloop_feeders.model.signals import Setpoints
from gridloop_feeders.plant.interface import Notice
from gridloop_feeders.plant.outside_orders import OutsideOrders
from gridloop_feeders.plant.ride_through import NORMAL_PU, RideThrough


class InverterFleet:
    """A step is `begin`, any number of tries of `respond`, of which the last counts, and `end`."""

    def __init__(
        self,
        grid: Grid,
        settings: Ieee1547Settings,
        run_by_model: int = 0,
        opening_max_kw: Vector | None = None,
    ) -> None:
        """The first `run_by_model` are OpenDSS's to run, and it trips none on its voltage.

        `opening_max_kw` limits each until the first setpoints come.
        """
        self._run_by_model, self._opening_max_kw = run_by_model, opening_max_kw
        inverters, step_s, legs = grid.inverters, grid.timeline.step_s, grid.site_legs
        self._inverters, self._rated_kw = inverters, inverters.rated_kw
        self._own = Ieee1547(settings, inverters, step_s)
        self._ride_through = RideThrough(settings, inverters, step_s)
        limits = [settings.of(name).current_limit_pu for name in inverters.ids]
        self._kva_per_pu = inverters.kva * limits
        self._limited_below_pu = 1 / min(limits, default=1.0)
        self._first_leg = np.searchsorted(legs.site, np.arange(len(grid.sites)))
        self._readings = step_s / reading_period_s(step_s)  # of its voltage, in one step
        self.settles = step_s >= SETTLING_STEP_S and len(inverters) > 0
        self.kvar: Vector = np.zeros(len(inverters))
        self._volt_var_kvar: Vector | None = None  # the part from a designed curve
        self._watt_var_kvar: Vector = self.kvar
        self.terminal_pu: Vector | None = None
        self._curves: InverterCurves | None = None
        self.outside_orders: OutsideOrders | None = None

    @property
    def in_service(self) -> Mask | None:
        """Which inverters have not tripped on their voltage; None while all is calm."""
        return None if self._ride_through.calm else ~self._ride_through.tripped

    def within_reach_kw(self, sun_kw: Vector) -> Vector:
        """Return what each could produce of this, while it ceases or ramps back into service."""
        if (state := self._ride_through).calm:
            return sun_kw
        return np.minimum(sun_kw, state.share * self._rated_kw) * ~state.ceased

    def begin(self, available_kw: Vector, running: Vector, acting: Setpoints | None) -> None:
        self._available_kw, self._running, self._acting = available_kw, running, acting
        self._limit_kw, curves = self._own.limit_kw, acting.curves if acting else None
        if acting is not None:
            self._opening_max_kw = None
        if curves is not self._curves:
            self._own.set_speed(curves.smoothing if curves and curves.law == "own" else 1.0)
            self._curves = curves
        if curves is None or curves.law == "own":
            self._volt_var_kvar = None
            return
        before_kvar = self._watt_var_kvar
        self._watt_var_kvar = curves.watt_var_kvar(available_kw / np.maximum(self._rated_kw, 1e-9))
        # It goes on from the vars that it has when it gets a curve, and when its offset is dropped.
        if self._volt_var_kvar is None or (before_kvar.any() and not curves.has_offsets):
            self._volt_var_kvar = curves.curve.limit(self.kvar - self._watt_var_kvar)
        self._tried_kvar = self._volt_var_kvar

    @property
    def follows_voltage(self) -> bool:
        return self._acting is None or self._acting.curves is not None

    def respond(self, terminal_pu: Vector | None) -> tuple[Vector, Vector]:
        """Return the kW produced and the kvar absorbed at these voltages, if any are known."""
        kvar, max_kw = self._ordered(terminal_pu)
        if self.outside_orders is not None:
            kvar, max_kw = self.outside_orders.for_inverters(kvar, max_kw)
        if self._opening_max_kw is not None:
            max_kw = np.minimum(max_kw, self._opening_max_kw)
        kw, kva, running = (
            np.minimum(self._available_kw, max_kw),
            self._inverters.kva,
            self._running,
        )
        if not self._ride_through.calm:
            running = running * ~self._ride_through.ceased
        if terminal_pu is not None and terminal_pu.min(initial=1) < self._limited_below_pu:
            kva = np.minimum(kva, self._kva_per_pu * terminal_pu)
        return fit_circle(np.maximum(kw, 0), self._inverters.possible_kvar(kvar) * running, kva)

    def notice(self, site_pu: Vector, leg_pu: Vector) -> None:
        """Take in a sudden change of the grid, which inverters answer within milliseconds."""
        if len(self._inverters):
            self.terminal_pu = site_pu[self._inverters.site]
            self._ride_through.notice(*self._extremes(leg_pu))

    def end(self, kvar: Vector, site_pu: Vector | None, leg_pu: Vector | None) -> list[Notice]:
        """Close the step at these vars and, if it was solved, these voltages."""
        self.kvar = kvar
        if self._volt_var_kvar is not None:
            self._volt_var_kvar = self._tried_kvar * self._running
        if site_pu is None or leg_pu is None or not len(kvar):
            return []
        self.terminal_pu = site_pu[self._inverters.site]
        if self._ride_through.calm and NORMAL_PU[0] <= leg_pu.min() <= leg_pu.max() <= NORMAL_PU[1]:
            return []
        tripped, returned = self._ride_through.advance(*self._extremes(leg_pu))
        return [
            Notice(
                kind,
                f"{what}: {listing(compress(self._inverters.ids, which))}",
                {"count": int(which.sum())},
            )
            for kind, what, which in (
                ("inverter_trip", f"{tripped.sum()} inverter(s) tripped on their voltage", tripped),
                ("inverter_return", f"{returned.sum()} inverter(s) returned to service", returned),
            )
            if which.any()
        ]

    def _extremes(self, leg_pu: Vector) -> tuple[Vector, Vector]:
        site, first = self._inverters.site, self._first_leg
        low, high = (pick.reduceat(leg_pu, first)[site] for pick in (np.minimum, np.maximum))
        low[: self._run_by_model] = high[: self._run_by_model] = 1.0
        return low, high

    def _ordered(self, terminal_pu: Vector | None) -> tuple[Vector, Vector]:
        """Return the kvar and the most kW that the settings in force ask for."""
        acting, curves = self._acting, self._curves
        if acting is not None and (curves is None or terminal_pu is None):
            return acting.inverter_kvar, acting.inverter_max_kw
        if terminal_pu is None:
            return self.kvar, self._inverters.kva
        if acting is None or curves is None or curves.law == "own":
            self._own.limit_kw = self._limit_kw
            kvar, max_kw = self._own.step(terminal_pu, self._available_kw, self.kvar)
        else:
            self._tried_kvar = self._follow(curves, terminal_pu)
            kvar, max_kw = self._watt_var_kvar + self._tried_kvar, acting.inverter_max_kw
        if acting is not None and curves is not None and len(pinned := curves.pinned):
            kvar, max_kw = kvar.copy(), max_kw.copy()
            kvar[pinned], max_kw[pinned] = (
                acting.inverter_kvar[pinned],
                acting.inverter_max_kw[pinned],
            )
        return kvar, max_kw

    def _follow(self, curves: InverterCurves, terminal_pu: Vector) -> Vector:
        """Over many readings both laws close in on the curve as one first-order lag does."""
        assert self._volt_var_kvar is not None
        incremental = curves.law == "incremental" and not self.settles
        law: LocalLaw = (IncrementalLaw if incremental else DroopLaw)(curves.curve)
        law.start(self._volt_var_kvar)
        smoothing = curves.smoothing
        return law.step(
            terminal_pu, 1 - (1 - smoothing) ** self._readings if self.settles else smoothing
        )
