"""The whole loop of a pack of runs, from its blocks to machine code."""

from __future__ import annotations

import dataclasses
import itertools
from collections.abc import Mapping, Sequence

import numpy as np

from jaxq.engine.native.arrays import (
    SHORT,
    Array,
    allocate,
    assign,
    flat,
    scalar,
    stored,
    write_out,
)
from jaxq.engine.native.blocks import Block, Variable
from jaxq.engine.native.frame import CHEAP, Frame
from jaxq.engine.native.graph import STEPS_AHEAD, Arena, Buffer, Graph, Scope
from jaxq.engine.native.rules import RULES
from jaxq.engine.native.values import INDEX, Value


@dataclasses.dataclass(frozen=True)
class Layout:
    """Where the host puts a kernel's numbers, and finds them.

    Attributes:
        shared: a buffer for each input that all runs share and the kernel reads, by its number.
        tables: the constants that go beside those.
        own, state: a buffer for each of a run's own parameters and of the arrays of its state.
        records: a buffer for each observed array, with a row for each stop.
        times: the number of stops, the first step, and then the stops.
    """

    runs: int
    sizes: Mapping[Arena, int]
    shared: dict[int, Buffer]
    tables: list[tuple[Buffer, np.ndarray]]
    own: list[Buffer]
    state: list[Buffer]
    records: list[Buffer]
    times: Buffer


def build(
    step: Block,
    observe: Block,
    owned: int,
    facts: Mapping[int, tuple[int, int]],
    runs: int,
    stops: int,
) -> tuple[Graph, Layout]:
    """For each stop in turn, take steps up to it, and then observe.

    Each block takes its shared inputs, the `owned` parameters of a run, its state, and the number
    of steps done. The shared inputs are numbered through both blocks, and `facts` bounds some.
    """
    graph, numbers, cut = Graph(runs), itertools.count(), -1 - len(step.outputs)
    kinds, shared = step.inputs[cut - owned : -1], {}

    def given(arena: Arena, kind: Variable) -> Buffer:
        buffer = graph.buffer(arena, kind.size, kind.dtype, arena == "pack")
        buffer.fixed = True
        return buffer

    def prepared(block: Block) -> tuple[Block, list[Array]]:
        """The part of a block that changes from step to step, and what it takes from the rest."""
        before, rest = block.parted(block.inputs[cut:])
        used, inputs = before.used(), []
        for v in block.inputs[: cut - owned]:
            number = next(numbers)
            if facts.get(number) == (1, 1) or v not in used:
                inputs.append(scalar(graph.constant(1, v.dtype if v in used else INDEX)))
            else:
                shared[number] = given("shared", v)
                shared[number].bounds = facts.get(number)
                inputs.append(stored(graph, shared[number], v.shape))
        frame = Frame(graph, RULES)
        return rest, [frame.cheap(x, CHEAP) for x in frame.evaluate(before, inputs + held(own))]

    def held(buffers: Sequence[Buffer], first: int = 0) -> list[Array]:
        return [stored(graph, b, v.shape) for b, v in zip(buffers, kinds[first:], strict=False)]

    own, times = (
        [given("pack", v) for v in kinds[:owned]],
        given("call", Variable((stops + 2,), INDEX)),
    )
    (step, for_step), (observe, for_observe) = prepared(step), prepared(observe)
    for buffer in graph.buffers:
        buffer.fixed = True
    homes = [graph.buffer("pack", v.size, v.dtype, True) for v in kinds[owned:]]
    state = [b if b.size > SHORT else allocate(graph, b.size, b.dtype, True) for b in homes]
    records = [graph.buffer("records", stops * v.size, v.dtype, True) for v in observe.outputs]

    assign(dict(zip(state, held(homes, owned), strict=True)))
    with graph.loop(graph.load(times, 0).clamp(0, stops)) as stop:
        begin, end = graph.load(times, stop + 1), graph.load(times, stop + 2)
        with graph.loop((end - begin - 1 >> STEPS_AHEAD.bit_length() - 1) + 1) as block:
            first = begin + block * STEPS_AHEAD
            with graph.steps(end - first) as k:
                steps = graph.scope
                inputs = [*for_step, *held(state, owned), scalar(first + k)]
                assign(
                    dict(zip(state, Frame(graph, RULES, state).evaluate(step, inputs), strict=True))
                )
        inputs = [*for_observe, *held(state, owned), scalar(end)]
        for buffer, x in zip(records, Frame(graph, RULES).evaluate(observe, inputs), strict=True):
            _record(buffer, stop, x)
    assign(dict(zip(homes, held(state, owned), strict=True)))
    _set_apart(graph, [*own, *homes], steps)
    return graph, Layout(runs, graph.sizes, shared, graph.tables, own, homes, records, times)


def _set_apart(graph: Graph, buffers: Sequence[Buffer], steps: Scope) -> None:
    """Where each run goes its own way in a table, keep its rows together, in one line of the cache."""
    accesses = [x for x in graph.needed() if isinstance(x, Value) and x.op in ("load", "store")]
    stepping = [x for x in accesses if steps in x.scope.nest()]
    swept = {x.detail for x in stepping if not x.args[0].varying}
    for buffer in set(buffers) & {x.detail for x in stepping} - swept:
        buffer.apart = buffer.varying


def _record(buffer: Buffer, stop: Value, x: Array) -> None:
    graph = x.graph
    write_out(
        x, lambda at, value: graph.store(buffer, stop * x.size + flat(graph, at, x.shape), value)
    )
