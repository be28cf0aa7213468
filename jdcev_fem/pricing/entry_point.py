"""What every public function that computes must do about threads, ranks and a missing DOLFINx."""

import functools
import inspect
import json
import os
import re
from collections.abc import Callable, Mapping
from typing import Any, ParamSpec, TypeVar, get_args, get_type_hints

from pydantic import BaseModel

from jdcev_fem._support.collective_call import collective_call
from jdcev_fem._support.digest import digest
from jdcev_fem._support.error_messages import short_repr
from jdcev_fem._support.errors import InputError
from jdcev_fem._support.lock import solver_lock
from jdcev_fem._support.ranks import Comm, default_comm
from jdcev_fem._support.stack import needing_dolfinx
from jdcev_fem._support.threads import one_thread
from jdcev_fem.model.extension import Extension
from jdcev_fem.model.symbolic.fingerprint import of_extension

Arguments = ParamSpec("Arguments")
Returned = TypeVar("Returned")

_NOT_COMPARED = ("comm", "output", "plot")
"""Each rank has its own handle of a communicator, and only rank 0 writes files."""


def entry_point(function: Callable[Arguments, Returned]) -> Callable[Arguments, Returned]:
    """Decorate a public function that has the keyword argument `comm`.

    Threads then take turns, ranks with different arguments are refused, and an error on any rank
    is raised on all of them.

    If the function ends in `**settings: Unpack[...]`, its signature shows each of those settings
    with the default `None`, and it gets only the ones that have another value.
    """
    signature, settings = _with_settings_spelled_out(inspect.signature(function))

    @functools.wraps(function)
    def call(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Returned:
        for name in [name for name in settings & kwargs.keys() if kwargs[name] is None]:
            del kwargs[name]
        comm = _checked(kwargs.get("comm"))

        def require_known_keywords() -> None:
            for name in kwargs:
                if name not in signature.parameters:
                    raise TypeError(
                        f"{function.__name__}() got an unexpected keyword argument {name!r}"
                    )

        def describe() -> Mapping[str, Any]:
            require_known_keywords()  # Here, a mistake on one rank is raised on all of them.
            return _digests(call, args, kwargs)

        with needing_dolfinx():
            if comm.size > 1:
                return collective_call(comm, describe, lambda: function(*args, **kwargs))
            require_known_keywords()
            with solver_lock(), one_thread():
                return function(*args, **kwargs)

    call.__signature__ = signature  # type: ignore[attr-defined]
    return call


def _with_settings_spelled_out(signature: inspect.Signature) -> tuple[inspect.Signature, set[str]]:
    """The signature with a keyword for each key of its `**settings`, and the names of those."""
    *own, last = signature.parameters.values()
    if last.kind is not last.VAR_KEYWORD:
        return signature, set()
    (table,) = get_args(last.annotation)
    hints = get_type_hints(table)
    added = [
        inspect.Parameter(name, last.KEYWORD_ONLY, default=None, annotation=hint)
        for name, hint in hints.items()
    ]
    return signature.replace(parameters=[*own, *added]), set(hints)


def _checked(comm: Any) -> Comm:
    if comm is None:
        return default_comm()
    # MPI.COMM_NULL, which Split gives to a rank that it leaves out, is false.
    if not (hasattr(comm, "Is_inter") and comm and not comm.Is_inter()):
        raise InputError(
            f"comm = {short_repr(comm)}: it must be an mpi4py communicator that this rank belongs "
            "to, such as MPI.COMM_SELF"
        )
    return comm


def _digests(function: Callable[..., Any], args: Any, kwargs: Any) -> dict[str, str | None]:
    """A digest of each argument of the call `function(*args, **kwargs)`, by which MPI ranks check
    that they made the same call. The keys describe the arguments for an error message."""
    bound = inspect.signature(function).bind(*args, **kwargs)
    bound.apply_defaults()
    given = {name: x for name, x in bound.arguments.items() if name not in _NOT_COMPARED}
    parts = (given.pop(name, None) for name in ("model", "claim", "system"))
    extension = Extension.of(given.pop("terms", ()), *parts)
    return {
        "the function that they call": function.__name__,
        **{f"`{name}`": digest(_as_text(value)) for name, value in given.items()},
        "`terms`, `model` or `claim`": of_extension(extension),
    }


def _as_text(value: Any) -> str:
    try:
        return json.dumps(value, sort_keys=True, default=_plain)
    except (TypeError, ValueError):  # Keys that are not text, for one.
        return _without_addresses(value)


def _plain(value: Any) -> Any:
    """Convert an object that the JSON encoder does not know into a value that it can write."""
    if isinstance(value, BaseModel):
        return value.model_dump(mode="json")
    if isinstance(value, os.PathLike):
        return os.fspath(value)
    if isinstance(value, Mapping):
        return dict(value)
    if isinstance(value, set | frozenset):
        return sorted(map(_as_text, value))
    return value.tolist() if hasattr(value, "tolist") else _without_addresses(value)


def _without_addresses(value: Any) -> str:
    return re.sub(r" at 0x[0-9a-f]+", "", repr(value))
