"""`Component`: one unknown of a system of coupled pricing equations."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields, replace
from typing import Any

from jdcev_fem._support.error_messages import short_repr
from jdcev_fem._support.errors import InputError
from jdcev_fem.model.factor import check_name
from jdcev_fem.model.term import Model, TermFunction


@dataclass(frozen=True, kw_only=True)
class Component:
    """One unknown of a `system`, such as the price in one regime.

    A term gets another component by naming it as a keyword-only parameter. Its `reaction` and
    `source` may then use that component and its first derivatives, linearly or not.

    Attributes:
        terms: they are added to those of the call.
        model: the parts that it gives replace those of the call's `Model`.
        claim: it replaces the call's contract, and must have the same maturity and barriers as
            the contracts of the other components.
    """

    terms: Sequence[TermFunction] = ()
    model: Model | None = None
    claim: Any = None


def checked_system(system: Any) -> dict[str, Component]:
    """Validate the `system` argument of a public function and return it as a dict, which is empty
    for `None`."""
    if system is None:
        return {}
    if not (isinstance(system, Mapping) and system):
        raise InputError(
            f"system = {short_repr(system)}: it must be a dict from names to jdcev_fem.Component, "
            "with at least one entry"
        )
    for name, component in system.items():
        check_name(name, "a component's name")
        if not isinstance(component, Component):
            raise InputError(
                f"system[{name!r}] = {short_repr(component)}: it must be a jdcev_fem.Component"
            )
    return dict(system)


def overlaid(model: Model, own: Model | None) -> Model:
    """Return `model` with each part that a component's `own` model sets replaced by that part."""
    parts = {entry.name: getattr(own, entry.name) for entry in fields(own)} if own else {}
    return replace(model, **{name: x for name, x in parts.items() if x is not None and x != ()})
