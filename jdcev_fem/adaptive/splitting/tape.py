"""Reverse-mode automatic differentiation of the NumPy operations between a sweep's time steps.

The sweep's own code runs unchanged on `Taped` arrays, so its adjoint cannot drift apart from it.
Libraries such as Autograd and JAX would need that code rewritten without assignments to slices.

A comparison of taped arrays gives plain booleans, which is what holds the exercise decisions fixed.
An operation that is not listed here raises a `TypeError`, so no dependence is dropped in silence.
"""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin

from jdcev_fem._support.arrays import Array

Pullback = Callable[[Array], None]
"""Takes the gradient in the result of an operation, and adds to the gradients in its operands."""


class Node:
    """One result on a tape. `gradient` is the derivative of the final output in it, or `None` while
    nothing is known to depend on it. It outlives the reverse pass only if the node `is_kept`."""

    __slots__ = ("gradient", "is_kept", "pullback", "shape")

    def __init__(self, shape: tuple[int, ...], pullback: Pullback | None) -> None:
        self.shape, self.pullback, self.is_kept = shape, pullback, False
        self.gradient: Array | None = None

    def add(self, gradient: Array) -> None:
        """Add a contribution, which is summed over the axes along which the node was broadcast."""
        if gradient.shape != self.shape:
            gradient = gradient.sum(axis=tuple(range(gradient.ndim - len(self.shape))))
            stretched = tuple(axis for axis, size in enumerate(self.shape) if size == 1)
            gradient = gradient.sum(axis=stretched, keepdims=True)
        self.gradient = gradient if self.gradient is None else self.gradient + gradient


class Tape:
    """A record of array operations in their order, for reverse-mode automatic differentiation."""

    def __init__(self) -> None:
        self._nodes: list[Node] = []

    def record(self, value: Array, pullback: Pullback | None = None) -> "Taped":
        """Put a result on the tape. Without a `pullback` it depends on nothing."""
        self._nodes.append(node := Node(value.shape, pullback))
        return Taped(value, node, self)

    def reverse(self, output: "Taped") -> None:
        """Find the gradient of the sum of `output` in everything before it, and empty the tape."""
        output.node.add(np.ones(output.shape))
        while self._nodes:
            node = self._nodes.pop()
            if node.pullback and node.gradient is not None:
                node.pullback(node.gradient)
            node.pullback = None
            if not node.is_kept:
                node.gradient = None


def value_of(array: Any) -> Any:
    """The plain numbers of an array that may be taped."""
    return array.value if isinstance(array, Taped) else array


def node_of(array: Any) -> Node | None:
    """The node of a taped array as it is now, or `None` for a constant."""
    return array.node if isinstance(array, Taped) else None


class Taped(NDArrayOperatorsMixin):
    """An array whose operations are recorded. Assignment replaces its `value` and its `node`, and
    never changes the numbers that an earlier operation has seen. So a slice is a copy."""

    __slots__ = ("node", "tape", "value")

    def __init__(self, value: Array, node: Node, tape: Tape) -> None:
        self.value, self.node, self.tape = value, node, tape

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of the array."""
        return self.value.shape

    @property
    def ndim(self) -> int:
        """The number of the array's axes."""
        return self.value.ndim

    def __len__(self) -> int:
        return len(self.value)

    def __array__(self, *_: Any, **__: Any) -> Array:
        raise TypeError("converting a taped array to a plain one would lose its derivatives")

    def copy(self) -> "Taped":
        """The array as it is now, which later assignments leave alone."""
        return Taped(self.value, self.node, self.tape)

    def become(self, other: "Taped") -> "Taped":
        """Take the value and the history of another array."""
        self.value, self.node = other.value, other.node
        return self

    def reshape(self, *shape: Any) -> "Taped":
        """Reshape the array as NumPy does, and record the operation."""
        node = self.node
        return self.tape.record(
            self.value.reshape(*shape), lambda gradient: node.add(gradient.reshape(node.shape))
        )

    def clip(self, low: float = -np.inf, high: float = np.inf) -> "Taped":
        """Limit the values to [`low`, `high`], and record the operation."""
        return _where((low <= self.value) & (self.value <= high), self, self.value.clip(low, high))

    def __getitem__(self, index: Any) -> "Taped":
        node, size, value = self.node, self.value.size, self.value[index]

        def of_slice(gradient: Array) -> None:
            whole = np.zeros(node.shape)
            whole[index] = gradient
            node.add(whole)

        def of_picks(gradient: Array) -> None:  # The same entry may have been picked many times.
            places = np.arange(size).reshape(node.shape)[index]
            node.add(np.bincount(places.ravel(), gradient.ravel(), size).reshape(node.shape))

        is_slice = np.may_share_memory(value, self.value)
        return self.tape.record(value, of_slice if is_slice else of_picks)

    def __setitem__(self, index: Any, new: Any) -> None:
        old, source, value = self.node, node_of(new), self.value.copy()
        value[index] = value_of(new)

        def pullback(gradient: Array) -> None:
            if source:
                source.add(gradient[index])
            rest = gradient.copy()
            rest[index] = 0
            old.add(rest)

        self.become(self.tape.record(value, pullback))

    def __array_ufunc__(self, ufunc: Any, method: str, *operands: Any, out: Any = None) -> Any:
        values = [value_of(operand) for operand in operands]
        result = getattr(ufunc, method)(*values)
        if result.dtype == bool:
            return result
        if method != "__call__" or ufunc not in _RULES or (out and not node_of(out[0])):
            return NotImplemented
        rules = zip(map(node_of, operands), _RULES[ufunc], strict=True)
        links = [(node, rule) for node, rule in rules if node]

        def pullback(gradient: Array) -> None:
            for node, rule in links:
                node.add(rule(gradient, *values))

        taped = self.tape.record(result, pullback)
        return out[0].become(taped) if out else taped

    def __array_function__(self, function: Any, _: Any, arguments: Any, options: Any) -> Any:
        if function not in _FUNCTIONS:
            return NotImplemented
        return _FUNCTIONS[function](*arguments, **options)


_RULES: dict[Any, tuple[Callable[..., Array], ...]] = {
    np.add: (lambda g, a, b: g, lambda g, a, b: g),
    np.subtract: (lambda g, a, b: g, lambda g, a, b: -g),
    np.multiply: (lambda g, a, b: g * b, lambda g, a, b: g * a),
    np.divide: (lambda g, a, b: g / b, lambda g, a, b: -g * a / b**2),
    np.matmul: (lambda g, a, b: g @ b.mT, lambda g, a, b: a.mT @ g),
    np.minimum: (lambda g, a, b: g * (a <= b), lambda g, a, b: g * (a > b)),
    np.maximum: (lambda g, a, b: g * (a >= b), lambda g, a, b: g * (a < b)),
    np.absolute: (lambda g, a: g * np.sign(a),),
    np.negative: (lambda g, a: -g,),
    np.exp: (lambda g, a: g * np.exp(a),),
    np.log: (lambda g, a: g / a,),
}
"""For each operand of a function, the gradient in it, from the gradient g in the result."""


def _tape_of(*arrays: Any) -> Tape:
    return next(array.tape for array in arrays if isinstance(array, Taped))


def _where(condition: Any, chosen: Any, other: Any) -> Taped:
    first, second = node_of(chosen), node_of(other)

    def pullback(gradient: Array) -> None:
        if first:
            first.add(np.where(condition, gradient, 0))
        if second:
            second.add(np.where(condition, 0, gradient))

    value = np.where(condition, value_of(chosen), value_of(other))
    return _tape_of(chosen, other).record(value, pullback)


def _concatenate(arrays: Sequence[Any], axis: int = 0) -> Taped:
    nodes, ends = list(map(node_of, arrays)), np.cumsum([array.shape[axis] for array in arrays])

    def pullback(gradient: Array) -> None:
        for node, part in zip(nodes, np.split(gradient, ends[:-1], axis), strict=True):
            if node:
                node.add(part)

    return _tape_of(*arrays).record(np.concatenate(list(map(value_of, arrays)), axis), pullback)


def _stack(arrays: Sequence[Any]) -> Taped:
    nodes = list(map(node_of, arrays))

    def pullback(gradient: Array) -> None:
        for node, part in zip(nodes, gradient, strict=True):
            if node:
                node.add(part)

    return _tape_of(*arrays).record(np.stack(list(map(value_of, arrays))), pullback)


def _einsum(subscripts: str, weights: Array, array: Taped) -> Taped:
    """A contraction of constant weights with a taped array."""
    of_weights, of_array, of_result = subscripts.replace("->", ",").split(",")
    transposed, node = f"{of_weights},{of_result}->{of_array}", array.node
    return array.tape.record(
        np.einsum(subscripts, weights, array.value),
        lambda gradient: node.add(np.einsum(transposed, weights, gradient)),
    )


def _broadcast_arrays(*arrays: Any) -> list[Any]:
    zeros = np.zeros(np.broadcast_shapes(*(array.shape for array in arrays)))
    return [array + zeros for array in arrays]


_FUNCTIONS: dict[Any, Callable[..., Any]] = {
    np.where: _where,
    np.concatenate: _concatenate,
    np.stack: _stack,
    np.broadcast_arrays: _broadcast_arrays,
    np.einsum: _einsum,
    np.ndim: lambda array: array.ndim,
}
