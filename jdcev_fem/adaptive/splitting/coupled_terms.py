"""The terms that no stencil holds: the jump integrals of a PIDE, and terms in the solution V.

Both are taken at the middle of a step, V½ = (V_old + V_new) / 2. Jumps are a source there, from
a V½ that the last step predicts, or else a trial step. A nonlinear term N(V, ∂V/∂S, ∂V/∂r) is
linearised about a guess of V½ with UFL's derivatives, and the step is repeated until the guess
holds. That is Newton's method, or policy iteration for a max.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from jdcev_fem._support.arrays import Array
from jdcev_fem.adaptive.splitting.elements import Interpolation
from jdcev_fem.adaptive.splitting.mesh import Mesh
from jdcev_fem.adaptive.splitting.operator import as_field
from jdcev_fem.adaptive.splitting.stepper import AdiStepper, Constraints, StepCoefficients
from jdcev_fem.contracts.timeline import Timeline
from jdcev_fem.model.jumps import JumpLaw
from jdcev_fem.solvers.coefficients import ModelCoefficients
from jdcev_fem.solvers.jump_matrix import expectation_matrix
from jdcev_fem.solvers.newton import Linearisation, newton

_MOST_STEP_RATIO = 3.5
"""The last step predicts the next one only if that is at most this many times as long."""


def jump_matrix(law: JumpLaw, mesh: Mesh, barriers: tuple[float | None, float | None]) -> Array:
    """The matrix of V ↦ E[V(after the jump)] − V along the law's axis.

    Beyond the mesh V is taken as linear, and beyond a barrier as 0: `_Rebates` adds the payment.
    """
    if law.variable == "log_stock":
        nodes, (low, high), kink = mesh.S, barriers, mesh.kink
    else:
        nodes, (low, high), kink = mesh.z, (None, None), None
    if len(nodes) == 1:
        return np.zeros((1, 1))
    inside = _landing_matrix(law, mesh, nodes, kink, lambda y: _is_between(y, low, high))
    return inside - np.eye(len(nodes))


def landing_count(law: JumpLaw, mesh: Mesh) -> int:
    """The number of pairs of a node and a jump size in the quadrature of the jump integral, which
    measures the cost of its matrix."""
    starts, spacing = _starts(law, mesh)
    return len(starts) * len(law.rule(spacing)[0])


def _starts(law: JumpLaw, mesh: Mesh) -> tuple[Array, float]:
    """The nodes along the axis that jumps (log S or z), and the spacing that the quadrature over
    the jump's size must resolve."""
    starts = np.log(mesh.positive_S) if law.variable == "log_stock" else mesh.z
    return starts, 4 * float(np.diff(starts).min(initial=np.inf))


def _is_between(S: Array, low: float | None, high: float | None) -> Any:
    return ((low or -np.inf) < S) & ((high or np.inf) > S)


def _landing_matrix(
    law: JumpLaw, mesh: Mesh, onto: Array, kink: int | None, counts: Callable[[Array], Any]
) -> Array:
    """The matrix from a function's values at the points `onto` to its expectation after a jump from
    each node.

    The function is taken as 0 where `counts` is false, and is not interpolated across the node
    `kink`.
    """
    of_stock, (starts, spacing) = law.variable == "log_stock", _starts(law, mesh)

    def basis(points: Array) -> tuple[np.ndarray, Array]:
        targets = np.exp(points) if of_stock else points
        landing = Interpolation(onto, targets, 4, kink)
        return landing.columns.T, (landing.weights * counts(targets)).T

    return expectation_matrix(law, starts, spacing, basis, len(onto))


class _Rebates:
    """Evaluates, at each node, the expected rebate from a jump of the stock across a barrier.

    The payment is interpolated on as many points beyond each barrier as the mesh has rows, so its
    error falls with the mesh's.
    """

    def __init__(self, law: JumpLaw, mesh: Mesh, timeline: Timeline) -> None:
        assert timeline.at_barrier
        self._at_barrier, (low, high) = timeline.at_barrier, timeline.barriers
        reach = np.abs(law.edges).max() * np.linspace(0, 1, len(mesh.S)) ** 2
        self._sides: list[tuple[Array, Array]] = []
        if low and law.edges[0] < 0:
            S = low * np.exp(-reach[::-1])
            self._sides.append((S, _landing_matrix(law, mesh, S, None, lambda y: y <= low)))
        if high and law.edges[-1] > 0:
            S = high * np.exp(reach)
            self._sides.append((S, _landing_matrix(law, mesh, S, None, lambda y: y >= high)))

    def __call__(self, t: float, r: Array) -> Any:
        return sum(
            matrix @ (self._at_barrier(t, S[:, None], r) + np.zeros((len(S), 1)))
            for S, matrix in self._sides
        )


class CoupledTerms:
    """Takes single steps of an equation with jumps or nonlinear terms.

    Newton's method stops when what its linearisation leaves out is below `residual`·(`unit` + |V|)
    a year, where `unit` is a typical value.
    """

    def __init__(
        self,
        coefficients: ModelCoefficients,
        mesh: Mesh,
        timeline: Timeline,
        unit: float,
        residual: float,
    ) -> None:
        self._coefficients, self._mesh = coefficients, mesh
        self._unit, self._residual = unit, residual
        self._laws = coefficients.extension.jump_laws
        self._matrices = [jump_matrix(law, mesh, timeline.barriers) for law in self._laws]
        self._rebates = [
            _Rebates(law, mesh, timeline)
            if timeline.at_barrier and law.variable == "log_stock"
            else None
            for law in self._laws
        ]
        self._is_nonlinear = coefficients.extension.is_nonlinear
        self._names = coefficients.extension.nonlinear_names
        self._last: tuple[float, Array] | None = None

    def restart(self) -> None:
        """Discard the history of the last step, since an event has changed V."""
        self._last = None

    def step(
        self,
        stepper: AdiStepper,
        t: float,
        dt: Array,
        x: Array,
        operator: StepCoefficients,
        bounds: Constraints,
    ) -> None:
        """Advance `stepper` by one step of length dt[0] whose middle is the time t, adding the
        jumps and the nonlinear terms to `operator`. The rows lie at x = log(S / S₀)."""
        start, z = stepper.state.copy(), self._mesh.z_at(t)
        old = start[0, 1:-1]
        is_predicted = self._last is not None and dt[0] < _MOST_STEP_RATIO * self._last[0]
        middle = old + self._last[1] * (dt[0] / 2) if self._last and is_predicted else old
        operator = StepCoefficients(
            *(f[..., :1] + f[..., 1:] * z if f.shape[2] == 2 else f for f in operator)
        )
        intensities = self._coefficients.jump_intensities(t, x, z)
        for rate, rebates in zip(intensities, self._rebates, strict=True):
            if rebates:
                paid = rate * rebates(t, self._coefficients.centre(t) + z)
                operator = operator._replace(source=operator.source + paid)
        with_jumps, solves = operator, 0

        def solve(linearised: Linearisation, guess: Array) -> Array:
            nonlocal with_jumps, solves
            # The jumps' error must not depend on Newton's count, which changes between levels.
            if solves <= (not is_predicted):
                with_jumps = self._with_jumps(operator, intensities, guess)
            stepper.state[:], solves = start, solves + 1
            stepper.advance(dt, _with_linearised(with_jumps, linearised), bounds)
            return (old + stepper.V) / 2

        def residual(used: Linearisation, exact: Linearisation, V: Array) -> float:
            is_trial = not is_predicted and solves == 1
            return np.inf if is_trial else self._left_out(used, exact, V, bounds.top)

        newton(
            middle,
            lambda V: self._linearised(t, x, z, V),
            solve,
            residual,
            f"Newton's method did not converge at t = {t:.4g} for {self._names}: the solution may "
            "blow up there, or the term may be undefined or jump as V changes",
        )
        self._last = (dt[0], (stepper.V - old) / dt[0])

    def _with_jumps(
        self, operator: StepCoefficients, intensities: list[Array], V: Array
    ) -> StepCoefficients:
        source = operator.source
        for law, matrix, rate in zip(self._laws, self._matrices, intensities, strict=True):
            source = source + rate * (matrix @ V if law.variable == "log_stock" else V @ matrix.T)
        return operator._replace(source=source)

    def _linearised(self, t: float, x: Array, z: Array, V: Array) -> list[Array]:
        """The coefficients c that linearise the nonlinear terms about V, as c₀ + c₁·V + c₂·S
        ∂V/∂S + c₃·∂V/∂r. The list is empty for a linear equation."""
        if not self._is_nonlinear:
            return []
        S, (_, slope, V_r) = self._coefficients.s0 * np.exp(x), self._jet(V)
        N, N_V, N_S, N_r = self._coefficients.nonlinear(t, x, z, V, slope / S, V_r)
        # A slope such as that of √V at 0 is infinite. Without it the iteration is Picard's there.
        N_V, N_S, N_r = (np.where(np.isfinite(c), c, 0) for c in (N_V, N_S / S, N_r))
        return [as_field(c) for c in (N - N_V * V - N_S * slope - N_r * V_r, N_V, N_S, N_r)]

    def _jet(self, V: Array) -> tuple[Array, Array, Array]:
        """The nodal values of V, S ∂V/∂S and ∂V/∂r, by the mesh's difference stencils."""
        by_S, by_z = self._mesh.stencil_S[0, :, :, None], self._mesh.stencil_z[0]
        slope, V_r = by_S[1] * V, by_z[1] * V
        slope[1:] += by_S[0, 1:] * V[:-1]
        slope[:-1] += by_S[2, :-1] * V[1:]
        V_r[:, 1:] += by_z[0, 1:] * V[:, :-1]
        V_r[:, :-1] += by_z[2, :-1] * V[:, 1:]
        return V, slope, V_r

    def _left_out(self, used: Linearisation, exact: Linearisation, V: Array, top: int) -> float:
        """Newton's residual over its tolerance: the largest difference at V between the
        linearisation that was `used` and the `exact` one. Rows with prescribed values, such as
        those from `top` on, are skipped."""
        if not used:
            return 0.0
        jet = (np.ones(1), *self._jet(V))
        missed = sum((a - b) * u for a, b, u in zip(used, exact, jet, strict=True))
        ratios = np.abs(missed)[0] / (self._residual * (self._unit + np.abs(V)))
        return float(ratios[int(self._mesh.has_known_bottom) : top].max())


def _with_linearised(operator: StepCoefficients, linearised: Linearisation) -> StepCoefficients:
    if not linearised:
        return operator
    constant, by_V, by_slope, by_rate = linearised
    return operator._replace(
        source=operator.source + constant,
        reaction=operator.reaction - by_V,
        stock_return=operator.stock_return + by_slope,
        drift_z=operator.drift_z + by_rate,
    )
