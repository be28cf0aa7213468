"""The keys by which users name one value of a case, such as `bond.call[0].price`."""

import re
from collections.abc import Mapping
from typing import Any

from pydantic import BaseModel

from jdcev_fem._support.errors import InputError
from jdcev_fem._support.validation import plain_key

KeyPath = tuple[str | int, ...]
"""The names of tables and the positions in lists that lead from a case to one of its values."""

_INDEXED = re.compile(r"([^\[\]]+)\[\s*([0-9]{1,9})\s*\]\s*")


def path_of(key: Any) -> KeyPath:
    """Split a key such as `bond.call[0].price` into its names and list indices. The names may be in
    any letter case, and the indices count from 0."""
    path: list[str | int] = []
    for part in str(key).split("."):
        if found := _INDEXED.fullmatch(part):
            path += [plain_key(found[1]), int(found[2])]
        elif "[" in part or "]" in part:
            raise InputError(
                f"{key}: a position in a list must be a whole number from 0, as in "
                "stock.b_values[0] or bond.call[0].price"
            )
        else:
            path.append(plain_key(part))
    return tuple(path)


def key_of(path: KeyPath) -> str:
    """Join a path of names and list indices into a key such as `bond.call[0].price`."""
    return "".join(f"[{step}]" if isinstance(step, int) else f".{step}" for step in path)[1:]


def given_values(table: Any) -> dict[str, Any]:
    """The keys that were given for a table, with their values. Defaults are left out."""
    if isinstance(table, BaseModel):
        return {key: value for key, value in table if key in table.model_fields_set}
    return {plain_key(key): table[key] for key in table} if isinstance(table, Mapping) else {}


def with_value(node: Any, path: KeyPath, value: Any, depth: int = 0) -> Any:
    """A copy of a table or a list, as plain data, with `value` at the end of the path.

    `None` removes what is there. The first `depth` steps of the path have led to this node.
    """
    if depth == len(path):
        return value
    step, here = path[depth], key_of(path[:depth])
    is_list, is_removed = isinstance(node, tuple | list), value is None and depth + 1 == len(path)
    if isinstance(step, int):
        if not (is_list and step < len(node)):
            raise InputError(f"{key_of(path)} does not exist: {_extent(here, node)}")
        entry = [] if is_removed else [with_value(node[step], path, value, depth + 1)]
        return [*node[:step], *entry, *node[step + 1 :]]
    if is_list:
        example = key_of((*path[:depth], 0, *path[depth:]))
        raise InputError(f"{here} is a list, so give all of it, or one entry as in {example}")
    table = given_values(node)
    if is_removed and step in table:
        return {name: table[name] for name in table if name != step}
    return {**table, step: with_value(table.get(step), path, value, depth + 1)}


def _extent(key: str, node: Any) -> str:
    if not (isinstance(node, tuple | list) and node):
        return f"the case has no list {key}"
    return f"positions count from 0, and the last is {key}[{len(node) - 1}]"
