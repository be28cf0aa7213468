"""The backward sweep of a timeline on one mesh: the steps, and what happens on its dates."""

import math
from collections.abc import Callable
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from jdcev_fem._support.arrays import Array
from jdcev_fem.adaptive.splitting.coupled_terms import CoupledTerms
from jdcev_fem.adaptive.splitting.decisions import decided
from jdcev_fem.adaptive.splitting.elements import Interpolation, Projection
from jdcev_fem.adaptive.splitting.layout import AdiGrid, AdiLayout
from jdcev_fem.adaptive.splitting.notice import Notices
from jdcev_fem.adaptive.splitting.operator import NodalOperator, as_field
from jdcev_fem.adaptive.splitting.spans import Batches, Span, State
from jdcev_fem.adaptive.splitting.stepper import AdiStepper, Constraints, StepCoefficients, of_steps
from jdcev_fem.contracts.schedule import SAME_TIME
from jdcev_fem.contracts.timeline import INSTANT, Choice, Timeline, due_at
from jdcev_fem.solvers.contract.moving_mesh import MovingMesh
from jdcev_fem.solvers.contract.offers import Offer, above_trigger, obstacles

_NEWTON_SHARE = 0.005
"""The share of the tolerance that Newton's method may leave, over all steps."""

_BRIEF_SHARE = 0.1
"""The multiplier is a push over a step's length. That of a span which is shorter than this share of
the next step would push far too hard there, so it is not carried on."""

_DENSE_DATES = 250
"""With more exercise dates than this, those that follow each other within this fraction of the life
take the plain maximum. V has no time to diffuse between them, so the small errors of averaging each
kink would add up, while the errors of the plain maximum average out."""


class Snapshot(NamedTuple):
    """The continuation value `V` at time `t` and the stock prices `S`, with the exercise
    `offers` that are open then."""

    t: float
    S: Array
    V: Array
    offers: list[Offer]


def _is_brief(later: Span, span: Span) -> bool:
    """Whether the whole `later` time interval is far shorter than the first backward step of
    `span`, which precedes it."""
    return later.times[0] - later.times[-1] < _BRIEF_SHARE * (span.times[0] - span.times[1])


class AdiSweep:
    """Solves a contract's pricing equation backward in time on one ADI grid. `is_exercised` says
    whether a right has been exercised at any node."""

    def __init__(self, layout: AdiLayout, grid: AdiGrid) -> None:
        self._layout, self._grid, self._mesh = layout, grid, grid.mesh
        self._coefficients = coefficients = layout.coefficients
        self._operator = NodalOperator(coefficients, grid.mesh, layout.features.is_linear_in_z)
        self._coupled = None
        if coefficients.extension.is_nonlinear or coefficients.extension.jump_laws:
            self._coupled = CoupledTerms(
                coefficients,
                grid.mesh,
                layout.timeline,
                layout.features.unit,
                _NEWTON_SHARE * layout.relative_tol / layout.domain.horizon,
            )
        self._features, self.is_exercised, self.steps = layout.features, False, 0
        self.snapshots: list[Snapshot] = []
        self._notices = Notices(layout, grid, self._under_notice)

    def today(self) -> Snapshot:
        """Solve the layout's own timeline backward to today."""
        timeline = self._layout.timeline
        V = self._run(timeline, self._layout.motion, 0.0, self._features.snapshot_times)
        choices = timeline.choices_at(0.0)
        return Snapshot(0.0, self._mesh.S, V, self._offers(choices, 0.0, 0.0))

    def value_of_stock(self) -> float:
        """Today's value of one share that is delivered at maturity, for a check of the grid."""
        T, at_rest = self._layout.timeline.maturity, MovingMesh.resting_at(0.0)
        # The difference leaves out the contract's sources and what it pays at default.
        V = self._run(Timeline(T, lambda t, S, r: S), at_rest, 0.0)
        V = V - self._run(Timeline(T, lambda t, S, r: 0.0), at_rest, 0.0)
        return float(
            np.interp(self._coefficients.s0, self._mesh.S, V[:, abs(self._mesh.z).argmin()])
        )

    def _run(
        self, timeline: Timeline, motion: MovingMesh, start: float, snapshot_times: Any = ()
    ) -> Array:
        """Solve backward from maturity, and return the nodal values just after `start`, which
        exclude anything that is due then."""
        return self.march(
            timeline, motion, self._layout.breaks(timeline, start), None, snapshot_times
        ).V

    def march(
        self,
        timeline: Timeline,
        motion: MovingMesh,
        breaks: Array,
        state: State | None,
        snapshot_times: Any = (),
    ) -> State:
        """Step backward through the dates in `breaks`, from the last to the first, on a mesh that
        moves by `motion`.

        The march starts from `state`, or from the payoff at maturity if none is given. It saves the
        solution at the `snapshot_times`.
        """
        spans = [self._span(timeline, motion, *ends) for ends in pairwise(breaks.tolist())][::-1]
        stepper, batches = self._new_stepper(), Batches(self._operator, spans)
        if state:
            stepper.V[:] = state.V
        for later, span in pairwise([state and state.span, *spans]):
            assert span is not None
            self._on_date(timeline, stepper, later, span, snapshot_times)
            offers_at, dts = self._window_offers(span), -np.diff(span.times)
            if any(choice.afterwards for choice in span.windows):
                # An offer drops on the day that a coupon leaves its notice, and V follows at once.
                stepper.project(self._constraints(span, slice(1), offers_at(slice(1))))
            shown = [
                t for t in snapshot_times if span.times[-1] + INSTANT < t < span.times[0] - INSTANT
            ]
            stop = np.abs(span.times[1:] - shown[0]).argmin() + 1 if shown else len(dts)
            for part, operator in batches.of(0, stop):
                self._advance(stepper, span, part, dts, operator, offers_at)
            if shown:
                offers = [(c, as_field(v)[0]) for c, v in offers_at(slice(stop, stop + 1))]
                S = self._mesh.S * math.exp(span.offsets[stop])
                self.snapshots.append(Snapshot(span.times[stop], S, stepper.V.copy(), offers))
                for part, operator in batches.of(stop, len(dts)):
                    self._advance(stepper, span, part, dts, operator, offers_at)
        self.is_exercised |= stepper.has_touched
        self.steps = sum(len(span.times) - 1 for span in spans)  # This replaces nested counts.
        return State(stepper.V, spans[-1])

    def _new_stepper(self) -> AdiStepper:
        return AdiStepper(self._mesh)

    def _span(self, timeline: Timeline, motion: MovingMesh, early: float, late: float) -> Span:
        middle = (early + late) / 2
        windows = self._features.obstacles_at(timeline, middle)
        times = self._grid.times(timeline, early, late, bool(windows))[::-1]
        margin = min(INSTANT, (late - early) / 2)
        inside = times.clip(early + margin, late - margin)
        # A kink may jump on a date. The drift's path does not, and it must start exactly at 0.
        offsets = motion.offset(inside if motion.anchor else times, middle)
        return Span(times, inside, offsets, windows, motion.forces(middle))

    def _advance(
        self,
        stepper: AdiStepper,
        span: Span,
        steps: slice,
        dts: Array,
        operator: StepCoefficients,
        offers_at: Callable[[slice], list[Offer]],
    ) -> None:
        ends = slice(steps.start + 1, steps.stop + 1)
        bounds = self._constraints(span, ends, offers_at(ends))
        if self._coupled is None:
            return stepper.advance(dts[steps], operator, bounds)
        for k in range(steps.start, steps.stop):
            one = slice(k - steps.start, k - steps.start + 1)
            t, x = span.times[k : k + 2].mean(), self._operator.x + span.offsets[k : k + 2].mean()
            self._coupled.step(
                stepper, t, dts[k : k + 1], x, of_steps(operator, one), of_steps(bounds, one)
            )

    def _constraints(self, span: Span, at: slice, offers: list[Offer]) -> Constraints:
        mesh, top = self._mesh, self._top(span)
        t, (low, high) = span.inside[at, None, None], self._layout.timeline.barriers
        # Where conversion is forced, the obstacles alone decide.
        bottom_value, top_value = 0.0, np.inf if span.forces else 0.0
        if not mesh.S[0]:
            bottom_value = self._paid_at_default(t, mesh.positive_S[0])
        if at_barrier := self._layout.timeline.at_barrier:
            if mesh.has_known_bottom and mesh.S[0]:
                bottom_value = at_barrier(t, low, self._rates(t))
            if mesh.has_known_top:
                top_value = at_barrier(t, high, self._rates(t))
        sides = np.concatenate(np.broadcast_arrays(as_field(bottom_value), as_field(top_value)), 1)
        lower, upper = map(as_field, obstacles(offers))
        is_soft = not span.forces and any(call.trigger for call in span.windows)
        trigger = mesh.kink if mesh.kink and is_soft else self._jump_row(span)
        return Constraints(lower, upper, sides, top, trigger)

    def _jump_row(self, span: Span) -> int:
        """The row at which a claim's early payment jumps during the span, or −1."""
        level = self._features.early_jump
        return self._mesh.row_at(level) if level and span.windows else -1

    def _top(self, span: Span) -> int:
        """The first row, at high stock prices, from which V is prescribed during this span."""
        mesh = self._mesh
        return mesh.kink if span.forces and mesh.kink else len(mesh.S) - mesh.has_known_top

    def _rates(self, t: Any) -> Array:
        return self._coefficients.centre(t) + self._mesh.z_at(t)

    def _paid_at_default(self, t: Any, S: Any) -> Any:
        return self._coefficients.paid_at_default(t, S, self._mesh.z_at(t))

    def _window_offers(self, span: Span) -> Callable[[slice], list[Offer]]:
        """Return a function from a slice of the span's times to the exercise values
        (time, row, rate) of the rights that are open throughout the span."""
        under_notice = {c: self._notices.along(c, span) for c in span.windows if c.afterwards}

        def offers_at(at: slice) -> list[Offer]:
            if not span.windows:
                return []
            t, offsets = span.inside[at, None, None], span.offsets[at, None, None]
            S = self._mesh.positive_S[:, None] * np.exp(offsets if np.ptp(offsets) else offsets[:1])
            r = self._rates(t) if self._features.choices_use_rate else math.nan
            values = (
                under_notice[c](span.inside[at]) if c.afterwards else c.amount(t, S, r)
                for c in span.windows
            )
            return [(c, above_trigger(c, v, S)) for c, v in zip(span.windows, values, strict=True)]

        return offers_at

    def _under_notice(self, bond: Timeline, t: float, offset: float) -> Array:
        kept = self.is_exercised, self.steps
        V = self._run(bond, MovingMesh.resting_at(offset), t)
        self.is_exercised, self.steps = kept
        return V

    def _offers(
        self, choices: list[Choice], t: float, offset: float, S: Array | None = None
    ) -> list[Offer]:
        """Pair each of the `choices` with its exercise value at time t, at the nodes or else at the
        prices S. Either are first multiplied by exp(`offset`), the moving mesh's scale."""
        mesh, offers = self._mesh, []
        prices = (mesh.positive_S if S is None else S)[:, None] * math.exp(offset)
        r = self._rates(t) if self._features.choices_use_rate else math.nan
        for choice in choices:
            if choice.afterwards:
                value = self._notices.at(choice, t, offset)
                value = value if S is None else Interpolation(mesh.S, S, 4)(value)
            else:
                value = choice.amount(t, prices, r)
            offers.append((choice, above_trigger(choice, value, prices)))
        return offers

    def _on_date(
        self,
        timeline: Timeline,
        stepper: AdiStepper,
        later: Span | None,
        span: Span,
        snapshot_times: Any,
    ) -> None:
        """Take V from just after a date to just before it, where `span` ends.

        Forward in time, the order is: the open windows, the coupon, the choices of that date, and
        the dividend. `later` is the span that begins on the date, or `None` at maturity.
        """
        mesh, t, offset = self._mesh, float(span.times[0]), float(span.offsets[0])
        is_open = timeline.choices_at(t)
        closing = [choice for choice in is_open if not later or choice.last <= t + SAME_TIME]
        drop = due_at(timeline.dividends, t) if later else 0.0
        slide = offset - later.offsets[-1] if later else 0.0
        on_date = is_open if closing else []
        # A call puts a kink in V that the holder's choices then meet.
        smoothed = on_date if any(choice.action == "call" for choice in closing) else closing
        if later and len(timeline.choices) > _DENSE_DATES:
            is_dense = (later.times[0] - t) * _DENSE_DATES < timeline.maturity
            smoothed = [] if is_dense else smoothed
        redemptions = [
            c for c in smoothed if later and c.action in ("call", "put") and not c.is_window
        ]
        coupon = due_at(timeline.coupons, t)
        pays = bool(np.any(coupon))
        # Under notice the coupon is due either way, so it changes nobody's choice.
        outright = [choice for choice in span.windows if not choice.afterwards]
        just_before = timeline.windows_at(t - INSTANT) if drop else outright

        def chosen(V: Array, S: Array | None = None) -> Array:
            """V once the date's exercise decisions and its coupon are applied, at the nodes or
            else at the stock prices S."""
            offers, uncut = self._offers(on_date, t, offset, S), () if S is None else redemptions
            kept, V = V, decided(V, offers, smoothed, S is None, uncut)
            self.is_exercised |= V is not kept and bool((kept != V).any())
            if not (pays or drop):
                return V
            return decided(V + coupon, self._offers(just_before, t - INSTANT, offset, S))

        if any(abs(t - shown) <= SAME_TIME for shown in snapshot_times):
            S = mesh.S * math.exp(offset)
            V = self._after(timeline, stepper.V, later, t, mesh.positive_S, offset, drop)
            self.snapshots.append(Snapshot(t, S, V, self._offers(is_open, t, offset)))

        top = min(self._top(span), len(mesh.S) - 1)
        is_sharp = any(choice.trigger for choice in closing) or (closing and mesh.kink)
        is_sharp = is_sharp or (closing and self._features.claim_kinks.early_is_sharp)
        if not later and timeline.is_notice and not is_open:  # The payoff is cash.
            stepper.V[:] = timeline.payoff(t, None, None) + coupon
        elif not later or drop or abs(slide) > 1e-7 or is_sharp:
            # V is found between the nodes and projected, with the cells cut at its known kinks.
            cuts = self._features.cuts(timeline, t, is_open, later is None)
            if later and mesh.kink:
                cuts.append(mesh.S[mesh.kink] * math.exp(offset - slide))
            cuts = [*(cut + drop for cut in cuts), *cuts, drop] if drop else cuts
            pieces = 2 if later else self._features.payoff_pieces
            places, kinks = np.array(cuts) * math.exp(-offset), self._features.claim_kinks
            # Averaging across an obstacle's jump would overshoot it, so each side is taken apart.
            jump = self._jump_row(span) if self._layout.convection.is_pinned else -1
            ends, projected = [0, *[jump] * (0 < jump < top), top], []
            for first, last in pairwise(ends):
                projection = Projection(mesh.S[first : last + 1], places, pieces, kinks.are_narrow)
                S = np.maximum(projection.points, mesh.positive_S[0])
                V = self._after(timeline, stepper.V, later, t, S, offset, drop)
                V, own = chosen(V, S), 0.0
                if drop and not (is_sharp or mesh.kink):
                    # Projecting all of V on hundreds of dates would amplify noise on coarse cells.
                    V, own = V - Interpolation(mesh.S, S, 4)(stepper.V), stepper.V[first : last + 1]
                projected.append((own + projection(V))[bool(first) :])
            stepper.V[: top + 1] = np.concatenate(projected)
        elif on_date or pays:
            stepper.V[:] = chosen(stepper.V)

        self._set_known_rows(stepper, span, outright)
        # The Lagrange multiplier is kept across a date only if the obstacles act as before.
        if drop or not later or span.windows != later.windows or on_date or _is_brief(later, span):
            stepper.forget_multiplier()
        elif pays and any(choice.action == "convert" for choice in span.windows):
            # The coupon lifts V above the conversion value, which has no accrued interest.
            np.minimum(stepper.multiplier, 0, out=stepper.multiplier)
        if self._coupled:
            self._coupled.restart()

    def _set_known_rows(self, stepper: AdiStepper, span: Span, windows: list[Choice]) -> None:
        """Set the Dirichlet rows of V to their values just before the span's later end, within the
        obstacles of the open exercise `windows`."""
        mesh = self._mesh
        if not mesh.has_known_bottom and self._top(span) == len(mesh.S):
            return
        offers = self._offers(windows, float(span.times[0]) - INSTANT, float(span.offsets[0]))
        bounds = self._constraints(span, slice(1), offers)
        sides = bounds.sides[0, (np.arange(len(mesh.S)) > 0).astype(int)]
        known = np.maximum(np.minimum(sides, bounds.upper[0]), bounds.lower[0])
        stepper.V[: mesh.has_known_bottom] = known[: mesh.has_known_bottom]
        stepper.V[bounds.top :] = known[bounds.top :]

    def _after(
        self,
        timeline: Timeline,
        V: Array,
        later: Span | None,
        t: float,
        S: Array,
        offset: float,
        drop: float,
    ) -> Array:
        """The value just after time t where the stock, before a cash dividend `drop`, is at
        S·exp(`offset`).

        It is interpolated from the nodal values V of the `later` span, or is the payoff if that is
        `None`.
        """
        mesh, prices = self._mesh, S * math.exp(offset)
        if later is None:
            if self._features.payoff_uses_rate and mesh.decay is None:
                kinks, pieces = self._features.claim_kinks, self._features.payoff_pieces
                along_z = Projection(mesh.z, kinks.payoff_z, pieces, kinks.are_narrow)
                r = self._coefficients.centre(t) + along_z.points[:, None]
                return along_z(timeline.payoff(t, prices, r) + 0 * r * prices).T
            return timeline.payoff(t, prices[:, None], self._rates(t)) + np.zeros(
                (len(S), len(mesh.z))
            )
        fallen = (prices - drop) * math.exp(-later.offsets[-1])
        V = Interpolation(mesh.S, fallen, 4, mesh.kink)(V)
        if drop:
            gone = prices - drop < (timeline.barriers[0] or 0.0)
            if timeline.barriers[0] and timeline.at_barrier:
                landed = np.maximum(prices[gone, None] - drop, 1e-12 * timeline.barriers[0])
                V[gone] = timeline.at_barrier(t, landed, self._rates(t))
            else:
                V[gone] = self._paid_at_default(t, prices[gone, None])
        return V
