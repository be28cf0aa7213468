"""What the grids must know about a timeline and its equation: kinks, sizes and dependences."""

import functools
import math
from itertools import pairwise

import numpy as np

from jdcev_fem._support.arrays import Array
from jdcev_fem._support.errors import InputError
from jdcev_fem.contracts.schedule import SAME_TIME
from jdcev_fem.contracts.timeline import INSTANT, Choice, Timeline
from jdcev_fem.solvers.contract.claim_kinks import ClaimKinks
from jdcev_fem.solvers.domain.estimate import DomainEstimate
from jdcev_fem.solvers.points import merged

_MOST_SNAPSHOTS = 6
"""The exercise regions are kept at this many times, which is what one plot can show."""

_FIRST_MOMENT = 0.1
"""The share of its life over which the mesh resolves a window that is open today."""


class Features:
    """The properties of a contract's `timeline` that decide its mesh and time steps.

    Attributes:
        unit: a typical size of the value.
        stock_matters: whether the value depends on S.
        decay: the speed of mean reversion κ if the rate is deterministic, so that each of its
            paths can be solved separately; otherwise `None`.
        kinks_cross_stock, kinks_cross_rate: the axes along which the contract has kinks.
        claim_kinks: where a claim's payments are not smooth.
        payoff_kinks: the S at which the payoff is known not to be smooth.
        payoff_pieces: into how many parts a cell is cut, to integrate the payoff over it.
        soonest: the time of the first decision.
        todays_floor: the z below which a coupon that is set today is at its floor, or `None`.
        early_jump: the S nearest to the spot at which a window's payment may jump, or `None`.
    """

    def __init__(self, domain: DomainEstimate, timeline: Timeline) -> None:
        self.timeline, self._domain, self.unit = timeline, domain, domain.unit
        coefficients, T = domain.coefficients, timeline.maturity
        extension = coefficients.extension
        claim, far = extension.claim, domain.stock_extent(-30)
        paying = [
            function for function in (claim and claim.payoff, claim and claim.early) if function
        ]
        self.payoff_uses_rate = bool(claim) and claim.payoff.uses("r")
        self.choices_use_rate = bool(claim and claim.early) and claim.early.uses("r")
        self.has_windows = any(choice.is_window for choice in timeline.choices)
        self.kinks_cross_stock = bool(
            timeline.shares or any(timeline.barriers) or any(f.uses("S") for f in paying)
        )
        self.kinks_cross_rate = any(f.uses("r") for f in paying) or (
            bool(timeline.choices) and not self.kinks_cross_stock
        )
        self.stock_matters = bool(
            self.kinks_cross_stock
            or timeline.dividends
            or coefficients.nonlinear_uses("S")
            or domain.depends_on_stock(far)
        )
        stays_on_path = (
            coefficients.follows_rate and domain.rate_is_known and not extension.moves_rate
        )
        is_known = stays_on_path and not coefficients.nonlinear_uses("V_r")
        self.decay = coefficients.case.rate.kappa if is_known else None
        self.is_linear_in_z = domain.is_polynomial_in_z(domain.rate_extent(-20), degree=1)
        # Shares that pay nothing out are never worth taking early, unless the bond is called, or
        # its holder may have to pay a negative coupon.
        stock = coefficients.case.stock
        self._converts_early = (
            coefficients.extended
            or bool(stock and stock.dividend_yield > 0)
            or timeline.least_coupon < 0
        )

        ahead = [
            max(c.first, _FIRST_MOMENT * T * c.is_window)
            for c in timeline.choices
            if c.action != "convert"
        ]
        rate, floored = coefficients.case.rate, [x for x in timeline.fixings if x.least > -1]
        ahead += [fixing.set_at for fixing in floored]
        self.todays_floor = None
        if floored and not floored[0].set_at:
            self.todays_floor = floored[0].strike(rate) - rate.r0
        if timeline.fixings and timeline.choices:
            # A floater's value hardly depends on r, so whether to call it is a matter of credit.
            self.kinks_cross_stock = self.stock_matters
        self.kinks_cross_rate |= bool(floored)
        self.soonest = min([T, *(t for t in ahead if t > SAME_TIME)])
        self.claim_kinks = ClaimKinks(domain)
        self.early_jump = None
        if self.has_windows and "S" in self.claim_kinks.early_jumps_in:
            levels = self.claim_kinks.early_S
            self.early_jump = min(levels, key=lambda S: abs(S - coefficients.s0), default=None)
        self.payoff_kinks = self.claim_kinks.payoff_S
        if timeline.shares:
            self.payoff_kinks = [float(timeline.payoff(T, None, None)) / timeline.shares]
        # Cells cannot be split at a kink that is oblique, or moves with the last floating coupon.
        is_uncut = self.claim_kinks.payoff_slants or (timeline.shares and timeline.fixings)
        self.payoff_pieces = 4 if is_uncut else 2

    @functools.cached_property
    def reaction_curvature(self) -> float:
        """The largest |∂²l/∂t²| of the reaction coefficient l over the likely states. It is
        infinite if there are user's coefficients, conversion, floating coupons or cash dividends.
        """
        timeline, coefficients = self.timeline, self._domain.coefficients
        if coefficients.extended or not timeline.pays_known_cash:
            return math.inf  # The reaction is not the only thing that changes with time.
        t = np.linspace(0, timeline.maturity, 201)[:, None]
        x, z = np.array(self._domain.stock_extent(-1)), self._domain.rate_extent(-2)[1]
        shift = z * np.exp(-(self.decay or 0.0) * t)
        reaction = coefficients(t, x, shift).l + 0 * t * x
        return float(np.abs(np.diff(reaction, 2, axis=0)).max() / t[1, 0] ** 2)

    def require_finite_payments(self, S: Array, z: Array) -> None:
        """Refuse a claim that pays something undefined at these nodes."""
        coefficients = self._domain.coefficients
        claim = coefficients.extension.claim
        if not claim:
            return
        life = claim.maturity * np.array([1e-9, 0.5, 1])
        dates = claim.early_at and (claim.early_at[0], claim.early_at[-1])
        for function, times, prices in (
            (claim.payoff, life[-1:], S),
            (claim.early, dates or life, S),
            (claim.at_default, life, S),
            (claim.at_barrier, life, np.array([level for level in claim.barriers if level])),
        ):
            for t in times if function else ():
                r = coefficients.centre(t) + z
                values = function.values(t=t, S=prices[:, None], r=r)[0]
                bad = ~np.isfinite(values + 0 * prices[:, None] * r)
                if bad.any():
                    row, column = np.argwhere(bad)[0]
                    raise InputError(
                        f"{function.name} is not finite at t = {t:.4g}, S = {prices[row]:.4g}, "
                        f"r = {r[column]:.4g}: define it wherever the state can go"
                    )

    def obstacles_at(self, timeline: Timeline, t: float) -> list[Choice]:
        """The exercise windows whose obstacles may be active around time t."""
        windows = timeline.windows_at(t)
        if self._converts_early or any(choice.action == "call" for choice in windows):
            return windows
        return [choice for choice in windows if choice.action != "convert"]

    def cuts(
        self, timeline: Timeline, t: float, choices: list[Choice], at_maturity: bool
    ) -> list[float]:
        """The stock prices at which these choices, or the payoff, give V a kink or a jump."""
        if not timeline.shares:
            early = self.claim_kinks.early_S_at(t) if choices else []
            return self.payoff_kinks * at_maturity + early
        cash = [choice.amount for choice in choices if choice.action != "convert"]
        at_par = [
            float(np.mean(f(t, None, None))) / timeline.shares
            for f in cash + [timeline.payoff] * at_maturity
        ]
        return at_par + [choice.trigger for choice in choices if choice.trigger]

    @functools.cached_property
    def snapshot_times(self) -> list[float]:
        """The times at which the exercise regions are recorded: the exercise dates, the
        dividends and a few times within the windows."""
        timeline = self.timeline
        dates = merged(timeline.dates, 0, timeline.maturity, SAME_TIME).tolist()
        middles = [(early + late) / 2 for early, late in pairwise(dates)]
        groups = [
            sorted(c.first for c in timeline.choices if c.action == action and not c.is_window)
            for action in ("call", "put", "exercise")
        ]
        groups += [
            [t for t in middles if self.obstacles_at(timeline, t)],
            dates[-1:] * bool(timeline.shares),
            [t for t, _ in timeline.dividends if timeline.windows_at(t - INSTANT)],
        ]
        groups = sorted(filter(None, groups), key=len)
        times: list[float] = []
        for k, group in enumerate(groups):
            count = min(len(group), (_MOST_SNAPSHOTS - len(times)) // (len(groups) - k))
            times += [group[round(place)] for place in np.linspace(0, len(group) - 1, count)]
        return times
