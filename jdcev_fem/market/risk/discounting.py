"""The derivatives of a default-free discount factor."""

import math

import numpy as np

from jdcev_fem.contracts.case import Case
from jdcev_fem.contracts.parameters import changed
from jdcev_fem.market.risk.quantities import Quantity, Request
from jdcev_fem.pricing.default_free import default_free_curve, no_settlement_curve

_CLOSED_FORM_STEP = 1e-5
"""A closed form is differenced over this share of a large move, on both sides."""

_SOLVED_STEP = 1e-3
"""Under the user's own rate dynamics the factor is solved for, to 1e-9. It is differenced over this
longer step, and upward only, since a parameter may lie on its lower bound."""


def log_discount(request: Request, case: Case, t: float) -> float:
    """The logarithm of the case's default-free discount factor to the time t."""
    if (curve := default_free_curve(case, request.extension, t, 0.0)) is None:
        raise no_settlement_curve(request.case.bond)
    return math.log(curve(np.array([t]))[0])


def log_discount_slope(request: Request, quantity: Quantity, t: float) -> float:
    """Return the derivative of the log discount factor to the time t, with respect to the variable
    that `quantity` moves."""
    if quantity.moves_curve:
        return -float(request.curve_move(quantity)(t, 0))
    if not (quantity.moves_rate and (parameter := quantity.parameter)):
        return 0.0
    is_solved = request.extension.moves_rate
    moves = (_SOLVED_STEP, 0.0) if is_solved else (_CLOSED_FORM_STEP, -_CLOSED_FORM_STEP)
    up, down = (
        log_discount(request, changed(request.case, parameter, x * parameter.scale, False), t)
        for x in moves
    )
    return (up - down) / ((moves[0] - moves[1]) * parameter.scale)
