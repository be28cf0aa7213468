"""Turning Pydantic's validation errors into one line with the key, its value and what is
allowed."""

import inspect
import re
import types
import typing
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from datetime import date
from pathlib import Path
from typing import Annotated, Any, Literal

from pydantic import BaseModel, ValidationError
from pydantic.fields import FieldInfo

_BOUNDS = {"gt": "above", "ge": "at least", "lt": "below", "le": "at most"}
_NOUNS: dict[Any, str] = {
    bool: "true or false",
    int: "a whole number",
    float: "a number",
    str: "text",
    date: "a date such as 2031-05-15",
    Path: "a file",
}
_OTHER_NAMES = {
    "correlation": "rho",
    "eta": "recovery",
    "notional": "face",
    "principal": "face",
    "sigma": "delta",
    "spot": "s0",
    "tolerance": "tol",
}


@dataclass(frozen=True)
class Kind:
    """One member of a field's union type, and its bounds, keyed by Pydantic's names such as
    `gt`."""

    type: Any
    limits: Mapping[str, Any]


def kinds_of(field: FieldInfo) -> list[Kind]:
    """Return the members of a field's union type, leaving out `None`."""
    return list(_kinds(field.annotation, field.metadata))


def _kinds(annotation: Any, metadata: Sequence[Any] = ()) -> Iterator[Kind]:
    origin, arguments = typing.get_origin(annotation), typing.get_args(annotation)
    if origin is Annotated:
        yield from _kinds(arguments[0], [*metadata, *arguments[1:]])
    elif origin in (typing.Union, types.UnionType):
        for argument in arguments:
            yield from _kinds(argument, metadata)
    elif annotation is not types.NoneType:
        marks = [mark for entry in metadata for mark in getattr(entry, "metadata", [entry])]
        limits = {
            name: getattr(mark, name)
            for name in (*_BOUNDS, "min_length", "max_length")
            for mark in marks
            if getattr(mark, name, None) is not None
        }
        yield Kind(annotation, limits)


def explain(model: type[BaseModel], error: ValidationError) -> str:
    """Describe, in one line, the validation error that the user should correct first."""

    def urgency(fault: Any) -> int:
        # Unknown keys come first, because a misspelt key is also reported as a missing one. Type
        # errors come last, because a union reports one for each of its members.
        order = ("extra_forbidden", "value_error", "missing")
        return order.index(fault["type"]) if fault["type"] in order else len(order)

    faults = error.errors()
    fault = min(faults, key=urgency)
    value = fault["input"]
    place = _locate(model, fault["loc"])
    if fault["type"] == "extra_forbidden":
        missing = [
            str(other["loc"][-1])
            for other in faults
            if other["type"] == "missing" and other["loc"][:-1] == fault["loc"][:-1]
        ]
        return _unknown_key(model, _locate(model, fault["loc"][:-1]), fault["loc"][-1], missing)
    if fault["type"] == "missing":
        return f"{place.name} is missing: it must be {_allowed(place.kinds)}"
    is_table = isinstance(value, Mapping | BaseModel)
    subject = place.name if is_table else f"{place.name or 'the input'} = {short_repr(value)}"
    if fault["type"] == "value_error":
        reason = str(fault["ctx"]["error"])
        if not place.name or reason.startswith((f"{place.name} ", f"{place.name}.")):
            return reason
        key, _, rest = reason.partition(" ")
        if is_table and key in _fields(place.kinds):
            return f"{'.'.join(place.keys)}.{key}{place.entry} {rest}"
        return f"{subject}: {reason}"
    return f"{subject}: it must be {_allowed(place.kinds)}{_hint(place, value)}"


@dataclass(frozen=True)
class _Place:
    keys: tuple[str, ...]
    entry: str
    kinds: list[Kind]

    @property
    def name(self) -> str:
        return ".".join(self.keys) + self.entry


def _locate(model: type[BaseModel], location: Sequence[str | int]) -> _Place:
    """Find the key that a Pydantic error location names, skipping its labels for union members."""
    place = _Place((), "", [Kind(model, {})])
    for step in location:
        fields = _fields(place.kinds)
        if isinstance(step, int) and (entries := _entries(place.kinds)):
            place = _Place(place.keys, f" (entry {step + 1})", entries)
        elif step in fields:
            place = _Place((*place.keys, str(step)), place.entry, kinds_of(fields[str(step)]))
    return place


def _fields(kinds: Iterable[Kind]) -> dict[str, FieldInfo]:
    return {
        name: field
        for kind in kinds
        if inspect.isclass(kind.type)
        for name, field in getattr(kind.type, "model_fields", {}).items()
    }


def _entries(kinds: Iterable[Kind]) -> list[Kind]:
    return [
        entry
        for kind in kinds
        if typing.get_origin(kind.type) in (tuple, list, Sequence)
        for entry in _kinds(typing.get_args(kind.type)[0])
    ]


def _allowed(kinds: Iterable[Kind]) -> str:
    return ", or ".join(dict.fromkeys(map(_describe, kinds)))


def _describe(kind: Kind) -> str:
    if typing.get_origin(kind.type) is Literal:
        return "one of " + ", ".join(map(short_repr, typing.get_args(kind.type)))
    if fields := _fields([kind]):
        return f"a table with the keys {', '.join(fields)}"
    if entries := _entries([kind]):
        least, most = kind.limits.get("min_length", 0), kind.limits.get("max_length")
        size = f" of {least} to {most:,} entries" if most else f" of {least} or more" * bool(least)
        return f"a list{size}, each {_allowed(entries)}"
    if typing.get_origin(kind.type) in (dict, Mapping):
        return "a mapping of names to values"
    bounds = " and ".join(
        f"{words} {kind.limits[name]:,.12g}"
        for name, words in _BOUNDS.items()
        if name in kind.limits
    )
    if kind.type is float and not bounds:
        return "a finite number"
    if kind.limits.keys() == {"ge", "le"}:
        bounds = f"from {kind.limits['ge']:,.12g} to {kind.limits['le']:,.12g}"
    elif bounds.startswith("at "):
        bounds = f"of {bounds}"
    noun = _NOUNS.get(kind.type, f"a {getattr(kind.type, '__name__', 'value')}")
    return f"{noun} {bounds}" if bounds and kind.type in (int, float) else noun


def _hint(place: _Place, value: Any) -> str:
    """Return a suggestion of what the user meant, to append to the message, or an empty string."""
    if isinstance(value, str):
        choices = [str(choice) for kind in place.kinds for choice in typing.get_args(kind.type)]
        return number_hint(value) or suggestion(value, choices)
    for kind in place.kinds:
        is_fraction = kind.type is float and kind.limits.get("lt", kind.limits.get("le")) == 1
        if is_fraction and type(value) in (int, float) and 1 <= abs(value) <= 100:
            floor = kind.limits.get("gt", kind.limits.get("ge", -1))
            if value / 100 > floor and (abs(value) > 1 or place.keys[-1] != "rho"):
                return number_hint(f"{value}%")
    return ""


def number_hint(text: str) -> str:
    """Return advice on how to write a number that was typed as 3.25%, 25bp, 0,5 or .5.

    The advice is to be appended to a message. It is empty if the text is no such number.
    """
    match = re.fullmatch(r"([-+]?\d*[.,]?\d+\.?)\s*(%|bps?)?", text.strip(), re.IGNORECASE)
    if not match or re.fullmatch(r"[-+]?\d*[.,]\d+\.", match[1]):
        return ""
    if re.fullmatch(r"[-+]?[1-9]\d{0,2},\d{3}", match[1]):
        return "; write numbers with a decimal point and no thousands separator"
    scale = 1 if not match[2] else 100 if match[2] == "%" else 10_000
    meant = f"{float(match[1].replace(',', '.')) / scale:.15g}"
    return f"; for {text.strip()} write {meant}" if meant != text.strip() else ""


def _unknown_key(model: type[BaseModel], table: _Place, key: Any, missing: list[str]) -> str:
    known = list(_fields(table.kinds))
    prefix = "".join(f"{name}." for name in table.keys)
    start = f"{prefix}{key}{table.entry} is not a known key"
    for name, field in model.model_fields.items():
        if key in _fields(kinds_of(field)):
            return f"{start}; did you mean {name}.{key}?"
    for kind in table.kinds:
        if hasattr(kind.type, "_unsupported") and (reason := kind.type._unsupported(str(key))):
            return f"{prefix}{key}{table.entry}: {reason}"
    if _OTHER_NAMES.get(key) in known:
        return f"{start}; did you mean {prefix}{_OTHER_NAMES[key]}?"
    advice = suggestion(str(key), missing, prefix) or suggestion(str(key), known, prefix)
    return start + (advice or f": the keys are {', '.join(known)}")


def suggestion(typed: str, choices: Iterable[str], prefix: str = "") -> str:
    """Return "; did you mean X?" for the choice closest to `typed`, or "" if none is close."""
    import difflib

    spellings = {choice.lower(): choice for choice in choices}
    close = difflib.get_close_matches(typed.lower(), spellings, n=1, cutoff=0.5)
    return f"; did you mean {prefix}{spellings[close[0]]}?" if close else ""


def short_repr(value: Any) -> str:
    """Format a value for a message as a case file would spell it, cut to one short line."""
    if isinstance(value, bool):
        return str(value).lower()
    text = " ".join((repr(value) if isinstance(value, str) else str(value)).split())
    return text if len(text) <= 60 else f"{text[:57]}..."
