"""Explaining what went wrong inside a user's function, and on which line."""

import re
import traceback
from collections.abc import Callable
from pathlib import Path
from typing import Any

import ufl

_SAME_NAME = ("exp", "sqrt", "sin", "cos", "tan", "sinh", "cosh", "tanh", "erf", "sign")
_IN_UFL = {
    **{name: f"ufl.{name}" for name in (*_SAME_NAME, "asin", "acos", "atan", "atan2")},
    **{f"arc{name}": f"ufl.a{name}" for name in ("sin", "cos", "tan", "tan2")},
    **dict.fromkeys(("log", "log1p", "log10", "log2"), "ufl.ln"),
    **dict.fromkeys(("max", "maximum", "fmax"), "ufl.max_value"),
    **dict.fromkeys(("min", "minimum", "fmin"), "ufl.min_value"),
    **dict.fromkeys(("pow", "power"), "the operator **"),
    **dict.fromkeys(("cdf", "ndtr", "erfc"), "ufl.erf"),
    **dict.fromkeys(("where", "if", "and", "or", "heaviside"), "ufl.conditional"),
    **dict.fromkeys(("interp", "interp1d", "searchsorted"), "jd.tabulated"),
    "expm1": "ufl.exp",
    "fabs": "abs",
    "clip": "ufl.min_value with ufl.max_value",
}
"""What to write for each function of math, NumPy or SciPy, and for Python's own tests."""

_LIBRARIES = re.compile(r"[\\/](ufl|numpy|scipy|jdcev_fem)[\\/]")


class NumberNeeded(BaseException):
    """Raised when code converts a symbol to a number. It is a `BaseException`, because UFL would
    swallow an ordinary exception."""


class MeshDerivative(Exception):
    """Something asked for a symbol's derivative along a mesh, which UFL would take as zero."""


def place(file: str, line: int | None) -> str:
    """A line of a source file, as messages name it."""
    return f"{Path(file).name}, line {line}"


def defined_at(function: Callable[..., Any]) -> str | None:
    """Where a function, a `functools.partial` of one or a callable object is defined."""
    function = getattr(function, "func", function)
    code = getattr(function, "__code__", None) or getattr(type(function).__call__, "__code__", None)
    return place(code.co_filename, code.co_firstlineno) if code else None


def explain(name: str, function: Callable[..., Any], error: BaseException) -> str:
    """Return a one-line message for an `error` that the user's function raised. It gives the
    function's `name`, the last line of the user's code that ran, and any known remedy."""
    frames = zip(
        traceback.extract_tb(error.__traceback__),
        traceback.walk_tb(error.__traceback__),
        strict=True,
    )
    own = [pair for pair in frames if not _LIBRARIES.search(pair[0].filename)]
    where, words = defined_at(function), []
    if own:
        summary, (frame, _) = own[-1]
        where = place(summary.filename, summary.lineno)
        # Code that was typed at a prompt has no source, but its names are known.
        source = re.sub(r"ufl\.\w+", "", summary.line or "")
        words = re.findall(r"\w+", source) or list(frame.f_code.co_names)
    at = f" at {where}" if where else ""

    if isinstance(error, MeshDerivative):
        return (
            f"{name} takes a derivative along a mesh{at}, as ufl.grad and .dx do: write "
            "ufl.diff(f, S) or ufl.diff(f, r)"
        )
    if _wanted_a_number(error):
        instead = list(dict.fromkeys(_IN_UFL[word] for word in words if word in _IN_UFL))
        if not instead:
            instead = ["ufl.exp", "ufl.sqrt", "ufl.conditional"]
        return (
            f"{name} treats a symbol as a number{at}: its arguments are UFL expressions, so use "
            f"{' or '.join(instead)}, not math, NumPy or `if`"
        )
    return f"{name} raised {type(error).__name__}{at}: {error}"


def _wanted_a_number(error: BaseException) -> bool:
    """Whether Python, NumPy or SciPy failed because it was given a UFL expression."""
    if any(isinstance(link, NumberNeeded) for link in (error, error.__cause__, error.__context__)):
        return True
    if not isinstance(error, TypeError | ValueError | IndexError):
        return False
    words = set(re.findall(r"\w+", str(error)))
    symbolic = {kind.__name__ for kind in ufl.classes.all_ufl_classes}
    phrases = ("ufunc", "UFL conditions", "object arrays", "dtype('O')", "only integers, slices")
    return any(phrase in str(error) for phrase in phrases) or (
        isinstance(error, TypeError) and "operand" not in words and bool(words & symbolic)
    )
