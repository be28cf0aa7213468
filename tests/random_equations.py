"""Seeded random cases, terms and settings, each written for the package and for NumPy."""

import types

import finite_differences
import numpy as np
import reference
import ufl

import jdcev_fem as jd

_NUMPY = types.SimpleNamespace(exp=np.exp, tanh=np.tanh, sin=np.sin, sqrt=np.sqrt, ln=np.log)

# name: (the coefficient, its range, its shape as a function of a module m, t, s = S/S₀ and r,
# and the power of S₀ that it carries)
TERMS = {
    "cash dividend": ("drift_S", -0.2, 0, lambda m, t, s, r: 1, 1),
    "fading cash dividend": ("drift_S", -0.3, 0, lambda m, t, s, r: m.exp(-t), 1),
    "root dividend": ("drift_S", -0.3, 0, lambda m, t, s, r: m.sqrt(s), 1),
    "dividend yield": ("drift_S", -0.1, 0.05, lambda m, t, s, r: s, 1),
    "mean reversion": ("drift_S", -0.8, 0, lambda m, t, s, r: s * m.tanh(m.ln(s)), 1),
    "capital injection": ("drift_S", 0, 0.1, lambda m, t, s, r: s / (s + 0.1), 1),
    "normal noise": ("diffusion_S", 0, 0.04, lambda m, t, s, r: 1, 2),
    "lognormal noise": ("diffusion_S", 0, 0.05, lambda m, t, s, r: s**2 * (1 + m.sin(t)), 2),
    "rate drift": ("drift_r", -0.003, 0.003, lambda m, t, s, r: 1 + m.sin(2 * t), 0),
    "rate follows stock": ("drift_r", -0.003, 0.003, lambda m, t, s, r: m.tanh(s - 1), 0),
    "rate noise": ("diffusion_r", 0, 1e-4, lambda m, t, s, r: 1, 0),
    "liquidity": ("reaction", 0, 0.02, lambda m, t, s, r: 1 / m.sqrt(s + 0.01), 0),
    "subsidy": ("reaction", -0.05, 0, lambda m, t, s, r: s / (1 + s), 0),
    "convex spread": ("reaction", 0, 3, lambda m, t, s, r: r**2, 0),
    "share of the stock": ("source", 0, 0.02, lambda m, t, s, r: s, 0),
    "floating income": ("source", -1, 1, lambda m, t, s, r: r * m.exp(-s), 0),
}

SETTINGS = [
    *[{}] * 6,
    {"boundary": "neumann"},
    {"boundary": "open"},
    {"graded": False},
    {"follow_rate": False},
    {"stock_cells": 6},
    {"stock_cells": 12, "stock_degree": 2},
    {"stock_degree": 3},
    {"rate_degree": 2},
    {"rate_degree": 1},
    {"rate_cells": 3, "rate_degree": 3},
    {"rate_cells": 1, "boundary": "neumann"},
    {"rate_width": 0.02},
    {"rate_width": 0.02, "boundary": "neumann"},
    {"steps_per_year": 2, "stages": 2},
    {"steps_per_year": 4, "stages": 1},
    {"s_min": 0.3},
    {"s_max": 2},
    {"s_min": 0.5, "s_max": 1.8, "boundary": "neumann"},
]


def draw(seed):
    """A case, its terms, the same for `finite_differences`, a `resolution` and the terms' names."""
    rng = np.random.default_rng(seed)
    s0, beta = rng.choice([1.0, 40.0]), rng.choice([0, -0.1, -0.3, -0.5, -1])
    values = {
        "s0": s0,
        "beta": beta,
        "a2": rng.uniform(0.15, 0.5) * s0**-beta,
        "c": rng.choice([0, 0, 0.2, 1]),
        "b2": rng.uniform(0, 0.04),
        "rho": rng.uniform(-0.7, 0.7),
        "delta": rng.choice([0, 0.008, 0.015]),
        "kappa": rng.uniform(0.05, 0.6),
        "maturity": round(rng.uniform(0.5, 8), 2),
    }
    case = reference.varied(**{key: float(value) for key, value in values.items()})
    names = rng.choice(list(TERMS), rng.integers(1, 4), replace=False).tolist()
    sizes = {name: float(rng.uniform(*TERMS[name][1:3])) for name in names}

    def coefficient(which, module, scale=1.0):
        parts = [(sizes[name], *TERMS[name][3:]) for name in names if TERMS[name][0] == which]
        return lambda t, S, r: sum(
            float(scale * size * s0**power) * shape(module, t, S / float(s0), r)
            for size, shape, power in parts
        )

    def term(t, S, r):
        ss, rr, s, y, reaction, source = (coefficient(key, ufl)(t, S, r) for key in keys)
        return jd.Term([[ss, 0], [0, rr]], [s, y], reaction, source)

    keys = list(vars(finite_differences.Equation()))
    equation = finite_differences.Equation(
        *(coefficient(key, _NUMPY, 100 if key == "source" else 1) for key in keys)
    )
    settings = SETTINGS[rng.integers(len(SETTINGS))]
    resolution = {key: x * s0 if key.startswith("s_") else x for key, x in settings.items()}
    return case, [term], equation, resolution, names


def compare(seed):
    """The result, and the errors of its price, dV/dS, d²V/dS² and dV/dr over their estimates.

    The other solver's own uncertainty is taken off each error first.
    """
    case, terms, equation, resolution, _ = draw(seed)
    tol = None if resolution else (1e-3, 1e-4)[seed % 2]
    try:
        result = jd.price(case, terms=terms, resolution=resolution, tol=tol)
    except jd.ToleranceError as error:
        result = error.result
    keys = ("dV_dS", "d2V_dS2", "dV_dr")
    ours = np.array([result.price, *(getattr(result, key) for key in keys)])
    estimates = np.array([result.error_estimate, *(result.other_errors[key] for key in keys)])
    theirs = finite_differences.solve(case, equation, rate_points=7)
    errors = np.maximum(np.abs(ours - theirs.values) - theirs.uncertainties, 0)
    return result, errors / estimates, theirs.uncertainties[0]
