"""Arrays as functions from an index to a value, so that a chain of operations becomes one loop."""

from __future__ import annotations

import dataclasses
import functools
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from jaxq.engine.native.graph import SHORT, Buffer, Graph
from jaxq.engine.native.values import Value, pick, where

Shape = tuple[int, ...]
Index = tuple[Value, ...]
Put = Callable[[Index, Value], None]


class Patch(NamedTuple):
    """A write that has not yet been made: `value` goes to the flat `position`."""

    position: Value
    value: Value


@dataclasses.dataclass(frozen=True, eq=False)
class Array:
    """One run's array. `read` gives the entry at an index, and computes it if need be.

    Attributes:
        cost: about how many operations a `read` takes.
        sources: the changing buffers that a `read` looks at.
        crossed: those of them that it looks at in another flat position than its own.
        buffer: the buffer that holds just this array, if one does.
        write: gives every entry to a `Put`, for an array that is slow to read in order.
        base, patches: the array is `base` after these writes.
        row: the same entries along one axis, which a narrow array needs to fill the registers.
    """

    graph: Graph
    shape: Shape
    dtype: np.dtype
    read: Callable[[Index], Value]
    varying: bool
    cost: int = 0
    sources: frozenset[Buffer] = frozenset()
    crossed: frozenset[Buffer] = frozenset()
    buffer: Buffer | None = None
    write: Callable[[Put], None] | None = None
    base: Array | None = None
    patches: tuple[Patch, ...] = ()
    row: Array | None = None

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def is_short(self) -> bool:
        return self.size <= SHORT

    def entries(self) -> list[Value]:
        return [self.read(index) for index in self.graph.every_index(self.shape)]

    def scalar(self) -> Value:
        (entry,) = self.entries()
        return entry

    def position(self, index: Index) -> Value:
        return flat(self.graph, index, self.shape)

    def write_out(self, put: Put) -> None:
        """Give every entry to `put`."""
        if self.write is not None:
            self.write(put)
        else:
            for index in self.graph.for_each(self.shape):
                put(index, self.read(index))

    def copied(self) -> Array:
        """The array in a new buffer."""
        buffer = allocate(self.graph, self.size, self.dtype, self.varying)
        assign([buffer], [self])
        return stored(self.graph, buffer, self.shape, lazily=True)

    def patched(self, patches: Sequence[Patch]) -> Array:
        """The array after some writes, which each `read` allows for. No table is copied."""
        base, patches = self.base or self, (*self.patches, *patches)

        def read(index: Index) -> Value:
            value, position = base.read(index), base.position(index)
            for patch in patches:
                value = where(position.equals(patch.position), patch.value, value)
            return value

        varying = base.varying or any(x.varying for patch in patches for x in patch)
        array = dataclasses.replace(
            base, read=read, varying=varying, buffer=None, write=None, row=None
        )
        if array.is_short:
            return listed(base.graph, base.shape, base.dtype, array.entries())
        return dataclasses.replace(array, base=base, patches=patches)


def derived(
    shape: Sequence[int],
    dtype: np.dtype,
    read: Callable[[Index], Value],
    operands: Sequence[Array],
    *,
    cost: int = 0,
    aligned: bool = False,
    write: Callable[[Put], None] | None = None,
) -> Array:
    """An array whose `read` reads `operands`: if `aligned`, those of its size in its position."""
    sources = frozenset().union(*(x.sources for x in operands))
    in_step = [aligned and x.size == math.prod(shape) for x in operands]
    pairs = zip(operands, in_step, strict=True)
    crossed = frozenset().union(*(x.crossed if same else x.sources for x, same in pairs))
    varying, cost = any(x.varying for x in operands), cost + sum(x.cost for x in operands)
    graph = operands[0].graph
    array = Array(graph, tuple(shape), dtype, read, varying, cost, sources, crossed, write=write)
    return listed(graph, array.shape, dtype, array.entries()) if array.is_short else array


def as_row(array: Array) -> Array:
    if array.row is not None or array.size == 1:
        return array.row or scalar(array.graph, array.scalar())
    buffer = array.buffer or array.copied().buffer
    assert buffer is not None
    return stored(array.graph, buffer, (array.size,))


def listed(graph: Graph, shape: Shape, dtype: np.dtype, entries: Sequence[Value]) -> Array:
    """A short array of values that have been computed."""

    def read(index: Index) -> Value:
        return pick(flat(graph, index, shape), entries or [graph.constant(0, dtype)])

    return Array(graph, shape, dtype, read, any(x.varying for x in entries))


def scalar(graph: Graph, value: Value) -> Array:
    return listed(graph, (), value.dtype, [value])


def stored(graph: Graph, buffer: Buffer, shape: Shape, *, lazily: bool = False) -> Array:
    """What a buffer holds. A short array is read at once, so that later writes leave it alone."""

    def read(index: Index) -> Value:
        return graph.load(buffer, flat(graph, index, shape))

    sources = frozenset(() if buffer.fixed else [buffer])
    array = Array(graph, shape, buffer.dtype, read, buffer.varying, 0, sources, buffer=buffer)
    if array.is_short and not (buffer.fixed or lazily):
        return listed(graph, shape, buffer.dtype, array.entries())
    return array


def flat(graph: Graph, index: Index, shape: Shape) -> Value:
    position = graph.constant(0)
    for axis, coordinate in enumerate(index):
        position += coordinate * math.prod(shape[axis + 1 :])
    return position


def allocate(graph: Graph, size: int, dtype: np.dtype, varying: bool) -> Buffer:
    return graph.buffer("stack" if size <= SHORT else "scratch", size, dtype, varying)


def assign(buffers: Sequence[Buffer], contents: Sequence[Array], mask: Value | None = None) -> None:
    """Write each array to its buffer as if all at once, in the runs where `mask` holds."""
    moves = {buffer: x.row or x for buffer, x in zip(buffers, contents, strict=True)}

    def store(buffer: Buffer, position: Value, value: Value) -> None:
        graph = moves[buffer].graph
        value = value if mask is None else where(mask, value, graph.load(buffer, position))
        graph.store(buffer, position, value)

    def put(buffer: Buffer, index: Index, value: Value) -> None:
        store(buffer, moves[buffer].position(index), value)

    pending = {buffer: x.base or x for buffer, x in moves.items()}
    pending = {buffer: x for buffer, x in pending.items() if x.buffer is not buffer}
    while pending:
        group = _writable(pending)
        if not group:  # each would spoil something that is still to be read
            buffer = next(b for b, x in pending.items() if x.sources & pending.keys())
            pending[buffer] = pending[buffer].copied()
        elif len(group) == 1:
            ((buffer, array),) = group.items()
            array.write_out(functools.partial(put, buffer))
        else:
            first = next(iter(group.values()))
            for index in first.graph.for_each(first.shape):
                for buffer, value in [(buffer, x.read(index)) for buffer, x in group.items()]:
                    put(buffer, index, value)
        pending = {buffer: x for buffer, x in pending.items() if buffer not in group}
    for buffer, array in moves.items():
        for position, value in array.patches:
            store(buffer, position, value)


def _writable(pending: dict[Buffer, Array]) -> dict[Buffer, Array]:
    """Some moves that can share one loop, and overwrite nothing that is read elsewhere."""
    for buffer, first in pending.items():
        alike = {b: x for b, x in pending.items() if x.shape == first.shape and not x.write}
        for group in (alike if buffer in alike else {}, {buffer: first}):
            read = (x.crossed if b in group else x.sources for b, x in pending.items())
            if group and not any(buffers & group.keys() for buffers in read):
                return group
    return {}
