"""The tuned solver against section 4 of the paper, transcribed with dense matrices.

The transcription shares no code with the package: A, v, l and f are the printed ones, every step
is built afresh and solved directly, and each sub-problem runs alone.
"""

import numpy as np
import pytest
import reference

import jdcev_fem as jd

CASE = reference.varied("jpm", maturity=2)
STOCK, RATE = CASE.stock, CASE.rate
CELLS, STEPS = 6, 20
LOW, HIGH = np.array([1 / 3, -0.1]), np.array([3, 0.1])
H = (HIGH - LOW) / CELLS


def coefficients(t, x):
    S, y = x
    a, beta, growth = STOCK.a1 * t + STOCK.a2, STOCK.beta, np.exp(RATE.kappa * t)
    l = y / growth + STOCK.b1 * t + STOCK.b2 + STOCK.c * a**2 * S ** (2 * beta)
    mixed = STOCK.rho * RATE.delta * a * S ** (beta + 1) * growth / 2
    A = [[a**2 * S ** (2 * beta + 2) / 2, mixed], [mixed, (RATE.delta * growth) ** 2 / 2 + 0 * S]]
    v = [
        a**2 * (beta + 1) * S ** (2 * beta + 1) - l * S,
        (beta + 1) * mixed / S - RATE.kappa * RATE.theta * growth,
    ]
    return np.array(A), np.array(v), l


def test_the_derived_A_v_and_l_are_the_printed_ones():
    size, t = HIGH - LOW, 1.3
    problem = jd.lagrange_galerkin.Problem(CASE, s_max=3, y_max=0.1)
    points = np.random.default_rng(0).random((2, 20))
    names = ("A", 0, 0), ("A", 0, 1), ("A", 1, 0), ("A", 1, 1), ("l",)
    derived = [*problem._paper.posed.evaluate(0, names, t, points), *problem.velocity(t, points)]

    # The package works on the unit square, so the printed ones are scaled to it.
    A, v, l = coefficients(t, LOW[:, None] + size[:, None] * points)
    printed = [*(A / np.outer(size, size)[:, :, None]).reshape(4, -1), l, *(v / size[:, None])]
    assert np.array(np.broadcast_arrays(*derived)) == pytest.approx(np.array(printed), rel=1e-12)


def gradient(function, x):
    """Central differences, with the direction as the last index but one."""
    shifts = 1e-4 * np.eye(2)[:, :, None]
    return np.stack([(function(x + h) - function(x - h)) / 2e-4 for h in shifts], axis=-2)


def basis(x):
    """Every Q2 basis function at the points, and its gradient."""
    lines = []
    for position, width in zip((x - LOW[:, None]) / H[:, None], H, strict=True):
        cell = position.astype(int).clip(0, CELLS - 1)
        s, line = position - cell, np.zeros((2, len(cell), 2 * CELLS + 1))
        shapes = [(1 - s) * (1 - 2 * s), 4 * s * (1 - s), s * (2 * s - 1)]
        for k, slope in enumerate([4 * s - 3, 4 - 8 * s, 4 * s - 1]):
            line[:, np.arange(len(s)), 2 * cell + k] = shapes[k], slope / width
        lines.append(line)
    value, *slopes = (
        (lines[0][i][:, :, None] * lines[1][j][:, None]).reshape(x.shape[1], -1)
        for i, j in ((0, 0), (1, 0), (0, 1))
    )
    return value, np.array(slopes)


def pairs(first, second):
    return np.array(np.meshgrid(first, second, indexing="ij")).reshape(2, -1)


def old_level(u, t, dt, x):
    """uⁿ, l uⁿ + Δτ ∇Div v · F and (I + Δτ L) F at the feet of x, for a step back from t."""
    halfway = x - dt / 2 * coefficients(t - dt, x)[1]
    X = x - dt * coefficients(t - dt / 2, halfway)[1]
    (value, slopes), (A, _, l) = basis(X), coefficients(t, X)

    def L(x):
        return gradient(lambda x: coefficients(t, x)[1], x)

    F = np.einsum("ijq,jq->iq", A, slopes @ u)
    spreading = np.sum(gradient(lambda x: np.trace(L(x)), X) * F, axis=0)
    return value @ u, l * (value @ u) + dt * spreading, F + dt * np.einsum("ijq,jq->iq", L(X), F)


def solve(payoff, maturity):
    gauss, weights = np.polynomial.legendre.leggauss(3)
    along = np.add.outer(np.arange(CELLS), (gauss + 1) / 2).ravel()
    axes, w = LOW[:, None] + H[:, None] * along, np.outer(H / 2, np.tile(weights, CELLS))
    inner, side = pairs(*axes), pairs(HIGH[0], axes[1])
    dx, ds = np.outer(*w).ravel(), w[1]
    (psi, dpsi), (psi_side, dpsi_side) = basis(inner), basis(side)
    nodes = pairs(*np.linspace(LOW, HIGH, 2 * CELLS + 1).T)
    fixed = (nodes[0] == LOW[0]) | (abs(nodes[1]) == HIGH[1])

    u = g = payoff(nodes[1] * np.exp(-RATE.kappa * maturity))
    dt = 1 / STEPS
    for t in maturity - dt * np.arange(maturity * STEPS):
        A, _, l = coefficients(t - dt, inner)
        left = psi.T * (dx * (1 / dt + l / 2)) @ psi
        left += sum(dpsi[i].T * (dx * A[i, j] / 2) @ dpsi[j] for i in range(2) for j in range(2))
        left -= psi_side.T * (ds * coefficients(t - dt, side)[0][0, 1] / 2) @ dpsi_side[1]
        old, reaction, flux = old_level(u, t, dt, inner)
        right = psi.T @ (dx * (old / dt - reaction / 2))
        right -= np.einsum("iqn,iq->n", dpsi, dx * flux / 2)
        right += psi_side.T @ (ds * old_level(u, t, dt, side)[2][0] / 2)

        span = (maturity - t + dt) / 2
        rule = zip(*np.polynomial.legendre.leggauss(8), strict=True)
        exponent = sum(
            span * q * coefficients(maturity - span * (1 + s), nodes)[2] for s, q in rule
        )
        left[fixed], right[fixed] = np.eye(len(u))[fixed], (np.exp(-exponent) * g)[fixed]
        u = np.linalg.solve(left, right)
    return (basis(np.array([[STOCK.s0], [RATE.r0]]))[0] @ u).item()


@pytest.mark.filterwarnings("ignore::jdcev_fem.AccuracyWarning")
def test_the_tuned_solver_is_the_papers_discretisation():
    u1, u2 = ([solve(payoff, T) for T in (1, 2)] for payoff in (np.ones_like, np.array))
    trapezoid = RATE.r0 / 2 + u2[0] + u2[1] / 2
    plain = 100 * (0.0325 * sum(u1) + u1[1] + 0.4 * (1 - u1[1] - trapezoid))

    tuned = jd.price(CASE, "paper", mesh=CELLS, steps_per_year=STEPS, s_max=3, y_max=0.1)
    assert tuned.price == pytest.approx(plain, abs=1e-7)
    assert [*tuned.u1, *tuned.u2] == pytest.approx([*u1, *u2], abs=1e-10)
