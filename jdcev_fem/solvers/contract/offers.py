"""What everyone does when they may choose: V becomes max(the holder's choices, min(V, calls))."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from jdcev_fem._support.arrays import Array
from jdcev_fem.contracts.timeline import Choice
from jdcev_fem.results.price import ExerciseRegions

Offer = tuple[Choice, Any]
"""A choice and its value at some points. A call is worth infinity where it cannot be made."""

_TOUCHING = 1e-11
"""A value this near an obstacle, relative to it, is on it."""


def above_trigger(choice: Choice, value: Any, S: Array) -> Any:
    """Return `value`, the exercise value of `choice` at the stock prices S, with infinity where S
    is below a soft call's trigger and the call is not allowed."""
    return np.where(choice.trigger * (1 - 1e-9) <= S, value, np.inf) if choice.trigger else value


def in_turn(offers: Sequence[Offer]) -> list[Offer]:
    """Sort the (right, exercise value) pairs in the order of decision: the issuer's call first,
    then the holder's rights."""
    return sorted(offers, key=lambda offer: ExerciseRegions.ACTIONS.index(offer[0].action))


def taken(V: Array, offers: Sequence[Offer]) -> tuple[Array, Any]:
    """Apply the `offers`, which are (right, exercise value) pairs, to the continuation value V.
    Return the value after exercise and, at each node, the index of the offer taken, or −1 for none.
    """
    which = np.full(V.shape, -1)
    numbers = {choice: k for k, (choice, _) in enumerate(offers)}
    for choice, value in in_turn(offers):
        gain = (value - V) * (-1 if choice.action == "call" else 1)
        # An exercise value of 0 does not count as exercise, even where V equals it.
        which = np.where((gain > -_TOUCHING * np.abs(V)) & (value != 0), numbers[choice], which)
        V = np.where(gain > 0, value, V)
    return V, which


def obstacles(offers: Sequence[Offer]) -> tuple[Any, Any]:
    """The lower and the upper obstacle of the complementarity problem: the holder's best exercise
    value and the issuer's cheapest call.

    Where they cross, the lower one holds.
    """
    lower, upper = -np.inf, np.inf
    for choice, value in offers:
        if choice.action == "call":
            upper = np.minimum(upper, value)
        else:
            lower = np.maximum(lower, value)
    return lower, upper


def actions_taken(V: Array, offers: Sequence[Offer]) -> tuple[Array, np.ndarray, np.ndarray]:
    """Apply the (right, exercise value) pairs to the continuation value V. For each node, return
    the new value, the action's index in `ExerciseRegions.ACTIONS`, and whether it is a forced
    conversion.

    A conversion is forced if the issuer calls, and the holder would otherwise not have converted.
    """
    value, which = taken(V, offers)
    actions = [ExerciseRegions.ACTIONS.index(choice.action) for choice, _ in offers]
    action = np.array([*actions, 0])[which]
    is_called = obstacles(offers)[1] <= value * (1 + _TOUCHING)
    converts = action == ExerciseRegions.ACTIONS.index("convert")
    return value, action, converts & is_called & (value * (1 - _TOUCHING) <= V)
