"""Feedback optimisation: the fewest vars, and then the least curtailment, that hold the band.

At each step the inverters' own effect is taken out of the measured voltages, by the linear
model. What is left is the feeder's doing, and the problem is solved against that. An error in
the model therefore changes the path and the cost, but hardly where the voltages end up.
"""

import math
from dataclasses import dataclass

import numpy as np

from gridloop_controller.voltage import kernels
from gridloop_controller.voltage.curtailment import Curtailment, Remainder
from gridloop_controller.voltage.limit_relaxation import LimitRelaxation
from gridloop_controller.voltage.regulators import TapHolding
from gridloop_controller.voltage.response import FeederResponse
from gridloop_controller.voltage.settings import CoordinatedSettings
from gridloop_controller.voltage.sun import SunReading
from gridloop_controller.voltage.timing import Timing
from gridloop_controller.voltage.zones import Zones
from gridloop_feeders.base.arrays import Matrix, Vector
from gridloop_feeders.model.curves import SETTLING_STEP_S, interpolate_evenly
from gridloop_feeders.model.laws import flushed
from gridloop_feeders.model.signals import Measurement

# Each zone has two tiers of constraint: an aim, worth some vars, and a firm margin, worth all.
# The values come from trials on the published feeders; test_constants.py shows what each buys.
_FIRM_MARGIN_PU = 0.002
_CURTAIL_MARGIN_PU = 0.0005  # solar is cut only this near the limit, so vars are spent first
# In pu², against the fleet's mean squared share of kVA: the aim of a zone that the inverters can
# hardly move gives way, where it would otherwise draw all of their vars.
_AIM_SOFTNESS = 3e-4
_MODEL_ERROR = 0.2  # vars are not spent on differences between rows that are smaller than this
_FIRM_PRICE = 20.0  # in full prices, so that inverters that matter little to a zone help too
_ATTACK = 0.7  # share of a turn for the worse that is believed at once
_RELEASE_S = 4.0  # time constant with which a turn for the better is believed
_EASE_S = 0.25  # at shorter steps a change is spread over this long, while the prices settle
_JUMP_MEMORY_S = 300.0  # the voltage's jumps from step to step are averaged this long
_JUMP_DEVIATIONS = 2.0  # the aim stays this many of their deviations inside the limit
_REVIEW_S = 5.0  # between the slower decisions
_SWEEPS = 16  # of the dual ascent, in one step
_QUICK_SWEEPS = 6  # at steps under `_QUICK_S`, where the last step's prices are nearly right
_QUICK_S = 0.5
# Margins are those of a zone that the sun moves this far, as at the ends of IEEE 123. Next to a
# stiff source they shrink in proportion, since there a margin guards nothing and costs much.
_USUAL_SWING_PU = 0.06
_SKIES = 5  # points of the watt-var curve, from no sun to full
_SIGNS = np.array([[1.0], [-1.0]])


@dataclass(frozen=True, eq=False)
class _Dual:
    """The constraints' prices under one sky, and the most that each may reach."""

    prices: Matrix
    most: Matrix


class Optimiser:
    """Arrays have a column for each row of `Zones`.

    Their rows are the upper limit and the lower limit, the latter with its sign turned so that
    more is always worse. Where there are four rows, those of the aim come first, then the firm.
    """

    def __init__(
        self,
        feeder: FeederResponse,
        settings: CoordinatedSettings,
        timing: Timing,
        regulating: bool = True,
    ) -> None:
        grid, step_s = feeder.grid, timing.period_s
        self._regulating, self.looks_ahead = regulating, step_s >= SETTLING_STEP_S
        self._settings, self._step_s = settings, step_s
        self._kva = kva = np.array(grid.inverters.kva, dtype=float)
        self._kva_squared = kva**2
        able_kvar = np.array([grid.inverters.max_absorbed_kvar, grid.inverters.max_supplied_kvar])
        self._most_kvar = np.minimum(settings.max_var_share * kva, able_kvar)
        self.max_kvar: Vector = kva  # as the network's ratings allow
        self.zones = zones = Zones(feeder, settings.zones, regulating)
        self._count = count = zones.count
        self._rate = min(step_s / _EASE_S, 1.0)
        self._rated_kw = grid.inverters.rated_kw
        self._curtailment = Curtailment(zones, self._rated_kw, self._rate)

        self._curvature = np.maximum(np.square(zones.per_kvar, dtype=float) @ kva, 1e-30)
        # The price at which the inverters that matter to a row give all of their rating.
        full_price = np.abs(zones.per_kvar) @ kva / self._curvature
        self.taps = TapHolding(grid.network, zones, full_price[count:], settings.hold_taps)
        self.relaxation = LimitRelaxation(zones, kva, self._rated_kw, self._most_kvar)
        # Where regulators undo most of what vars do, a margin is not worth fighting them for.
        self._freedom = self.relaxation.freedom
        swing = np.abs(zones.per_kw[:count]) @ self._rated_kw / _USUAL_SWING_PU
        self._margin_share = np.minimum(swing, 1)
        # Curtailment can mend a high voltage but never a low one, so the low margin grows too.
        self._firm_pu = _FIRM_MARGIN_PU * np.array([self._margin_share, swing])
        self._most, self._softness, self._limit = np.zeros((3, 4, len(full_price)))
        self._most[:2, :count], self._most[2:, :count] = self._freedom, _FIRM_PRICE
        self._most *= full_price
        self._softness[:2, :count] = _AIM_SOFTNESS / kva.sum()
        self._softness += _MODEL_ERROR**2 * self._curvature
        self._softness[:, count:] /= 4  # a relay's band is narrow
        self._softness[3] /= 4  # curtailment can mend a high voltage, but never a low one
        self._limit[:2, count:] = self.taps.limit_pu

        self._sweeps = _QUICK_SWEEPS if step_s < _QUICK_S else _SWEEPS
        self._release = -math.expm1(-step_s / _RELEASE_S)
        self._averaging = -math.expm1(-step_s / _JUMP_MEMORY_S)
        self._most_missed = max(settings.stale_after / step_s, 1.0)
        self._delay_steps = timing.delay_periods
        self.pace = 1.0  # lowered to calm an oscillation
        self.set_limits(*grid.limits_pu)
        self.restart(np.zeros(len(kva)))

    def restart(self, kvar: Vector) -> None:
        """Forget the past, and go on from these vars."""
        shape = 2, len(self._curvature)
        self._now, *self._skies = (
            _Dual(np.zeros_like(self._most), self._most.copy()) for _ in range(1 + _SKIES)
        )
        self.watt_var: Matrix = kvar[None, :]
        self._level, self._last = np.full(shape, -np.inf), np.full(shape, np.nan)
        self._jumps, self._missed = np.zeros((2, *shape))
        self._reviewed_s = -np.inf
        self._kvar, self._sun = kvar, SunReading(self._rated_kw)
        self._curtailment.restart()
        self.relaxation.restart()

    def set_limits(self, low_pu: float, high_pu: float) -> None:
        self._band = np.array([[high_pu], [-low_pu]])
        self.relaxation.restart()
        self._widest_pu = (high_pu - low_pu) / 6
        self._margin_pu = min(self._settings.margin_pu, 2 * self._widest_pu)
        self.aim_pu: Matrix = np.tile(self._band - self._margin_pu, len(self._kva))
        self._reviewed_s = -np.inf

    @property
    def curtailed_kw(self) -> float:
        return float(self._curtailment.cut_kw.sum())

    def step(
        self, m: Measurement, highest: Vector, lowest: Vector, base_kvar: Vector, cap_kw: Vector
    ) -> tuple[Vector, Vector]:
        """Return kvar and the most kW, given each zone's highest and lowest voltage."""
        self._track(m, highest, lowest)
        if not 0 <= m.time_s - self._reviewed_s < _REVIEW_S:
            self._review(m)
        self._room_kvar = np.minimum(self._most_kvar, self.max_kvar) * (m.inverter_online != 0)
        self._base_kvar = base_kvar
        if self.looks_ahead:
            answer = self._design_curves(cap_kw * (m.inverter_online != 0), cap_kw)
        else:
            answer = self._follow(cap_kw)
        self._sun.max_kw = answer[1]
        return answer

    def _follow(self, cap_kw: Vector) -> tuple[Vector, Vector]:
        """Solve for the present sun alone, since the next message comes soon."""
        kw, curtailment = np.minimum(self._sun.available_kw, cap_kw), self._curtailment
        kvar, left = self._solve(self._now, kw, curtailment.cut_kw)
        eased = self._rate < 1
        self._kvar = flushed(self._kvar + self._rate * (kvar - self._kvar)) if eased else kvar
        self.watt_var = self._kvar[None, :]
        if not self._settings.curtail:
            return self._kvar, cap_kw
        return self._kvar, curtailment.step(left, kw, cap_kw)

    def _design_curves(self, online_kw: Vector, cap_kw: Vector) -> tuple[Vector, Vector]:
        """Solve for every sky that may come before the next message, and join the answers.

        The brightest decides the limit on production.
        """
        bright_kw, cut_kw = np.minimum(self._rated_kw, online_kw), np.zeros(len(cap_kw))
        max_kw = cap_kw
        for _ in range(3 if self._settings.curtail else 0):
            left = self._solve(self._skies[-1], bright_kw, cut_kw)[1]
            max_kw = self._curtailment.limits_kw(left, bright_kw, cap_kw)
            if not (cut_kw := np.maximum(bright_kw - max_kw, 0)).any():
                break

        def kvar_under(dual: _Dual, sun_kw: Vector) -> Vector:
            kw = np.minimum(sun_kw, online_kw)
            return self._solve(dual, kw, np.maximum(kw - max_kw, 0))[0]

        shares = np.linspace(0, 1, _SKIES)
        points = np.array(
            [kvar_under(d, s * self._rated_kw) for d, s in zip(self._skies, shares, strict=True)]
        )
        self._kvar = kvar_under(self._now, self._sun.available_kw)
        # The two points around the present sun move, so that the curve passes through its answer.
        sun = self._sun.available_kw / np.maximum(self._rated_kw, 1e-9)
        around = np.abs(shares[:, None] - np.minimum(sun, 1)) < shares[1]
        self.watt_var = points + around * (self._kvar - interpolate_evenly(points, sun))
        self._curtailment.cut_kw = np.maximum(
            np.minimum(self._sun.available_kw, cap_kw) - max_kw, 0
        )
        return self._kvar, max_kw

    def _solve(self, dual: _Dual, kw: Vector, cut_kw: Vector) -> tuple[Vector, Remainder]:
        """Return the vars for this sun and cut, and what they leave for curtailment."""
        zones, count = self.zones, self._count
        produced_kw = np.maximum(kw - cut_kw, 0)
        by_sun = kernels.product(zones.per_kw, produced_kw)
        # Vars are chosen as if nothing were curtailed, so they are spent first, and none are
        # spent on undoing a cut.
        relief_pu = self._curtailment.relief_pu(cut_kw)
        excess = kernels.excesses(self._level, self._limit, by_sun, relief_pu)
        room = np.minimum(np.sqrt(self._kva_squared - produced_kw**2), self._room_kvar)
        for _ in range(3 if self.looks_ahead else 1):
            self.taps.price(dual.prices, self._release * self.pace / 3, dual.most)
            kvar = kernels.least_vars(
                per_kvar=zones.per_kvar,
                curvature=self._curvature,
                base=self._base_kvar,
                weight=self._kva,
                room=room,
                excess=excess,
                softness=self._softness,
                most=dual.most,
                prices=dual.prices,
                sweeps=self._sweeps,
            )
        by_vars = kernels.product(zones.per_kvar[:count], kvar)
        high, low = excess[2:, :count]
        return kvar, Remainder(high - by_vars - self._curtail_beyond_pu, -low - by_vars)

    def _track(self, m: Measurement, highest: Vector, lowest: Vector) -> None:
        """Update each row's level: its reading with no vars and no sun."""
        kvar, produced_kw = self._sun.read(m, self._kvar)
        by_vars = kernels.product(self.zones.per_kvar, kvar)
        by_sun = kernels.product(self.zones.per_kw, produced_kw)
        relays = self.taps.read_pu(m.relay_v if self._regulating else m.relay_v[:0])
        attack, release = _ATTACK * self._rate * self.pace, self._release * self.pace
        if self.looks_ahead:  # the curves follow the sun, so only the rest of a change is a jump
            by_vars, by_sun, attack, release = by_vars - by_sun, 0 * by_sun, 1.0, 1.0
        kernels.track(
            read=np.concatenate((highest, relays, lowest, relays)).reshape(2, -1),
            by_vars=by_vars,
            by_sun=by_sun,
            attack=attack,
            release=release,
            averaging=self._averaging,
            most_missed=self._most_missed,
            level=self._level,
            last=self._last,
            jumps=self._jumps,
            missed=self._missed,
        )

    def _review(self, m: Measurement) -> None:
        """The slower decisions: where each zone's limits lie, and how long taps have been held."""
        elapsed_s = min(abs(m.time_s - self._reviewed_s), _REVIEW_S + self._step_s)
        self._reviewed_s, count = m.time_s, self._count
        jump_pu = _JUMP_DEVIATIONS * np.sqrt(self._jumps[:, :count] * (self._delay_steps + 1))
        firm_pu = np.minimum(self._firm_pu, self._widest_pu)
        usual_pu = self._margin_pu * self._margin_share
        wanted_pu = np.minimum(firm_pu + self._freedom * jump_pu, self._widest_pu)
        margin_pu = np.maximum(wanted_pu, usual_pu)
        self.taps.review(elapsed_s, m.taps, self._now.prices[:2, count:] > 0)

        alone = self._level + _SIGNS * kernels.product(self.zones.per_kw, self._sun.available_kw)
        alone[:, :count] -= self._band
        alone[:, count:] -= _SIGNS
        sun = (
            self._sun.available_kw.sum() / max(self._rated_kw.sum(), 1e-9) * self._settings.curtail
        )
        conceded = self.relaxation.beyond_pu(m.time_s, alone, self.taps.can_move[::-1], sun)
        band, kept = self._band + conceded, conceded == 0
        self._limit[:2, :count] = band - margin_pu * kept
        self._limit[2:, :count] = band - firm_pu * kept
        beyond_pu = band[0] - _CURTAIL_MARGIN_PU * self._margin_share - self._limit[2, :count]
        self._curtail_beyond_pu = np.where(kept[0], beyond_pu, np.inf)
        self.aim_pu = (band - usual_pu * kept)[:, self.zones.of_inverter]
