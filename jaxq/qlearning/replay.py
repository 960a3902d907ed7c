"""Replay: the settings of a store of past transitions, from which a learner draws its batches."""

from __future__ import annotations

from typing import Self

import jax

from jaxq.core import checks
from jaxq.core.memory import gibibytes, host_memory
from jaxq.core.pytree import Node, derived
from jaxq.core.types import Scalar
from jaxq.qlearning.sources.environment import Environment
from jaxq.sa.rules.gauss_newton import MAX_BATCH

_USUAL_BYTES, _FEWEST, _MOST = 2**26, 2**16, 2**19
_COPIES = 8  # of a run's state, that the engine may need room for


class Replay(Node):
    """Keep past transitions, and learn from random segments of them. Pass it to `q_learning`.

    Once in `period` transitions, the learner takes a batch made of segments of `length` consecutive
    steps of one actor. Along a segment each temporal difference becomes a λ-return's:

        Gₜ = Dₜ + γλρ·Gₜ₊₁,

    where ρ is 1 if the next action is the greedy one, and ½ if not. The sum stops at the end of the
    segment and of the episode, and a time limit still counts the value of its last state. In a
    table the limit is the same for every λ (after Harutyunyan and others 2016).

    `GaussNewton` and `Optax` take a batch at once, as `Zap` and `ZapZero` do for a network. Any
    other rule is given its transitions in turn, with no λ-return, and its schedules count those.

    Args:
        capacity: how many of the latest transitions are kept. The default fills 64 MiB, but is from
            65,536 to 524,288. Printing the learner shows the memory that each run takes.
        batch: the transitions in a batch, up to 4,096. It must be a multiple of `length`.
        length: the steps in a segment. With 1 there is no λ-return.
        decay: λ in [0, 1].
        period: the new transitions for each batch. A step of the learner takes at least this many.
            The default is 16, or 2 for an `Agent`, whose environment's steps cost far more.
    """

    capacity: int | None
    batch: int
    length: int
    period: int | None
    decay: Scalar
    size: int | None = derived(is_static=True)  # in bytes

    def __init__(
        self,
        capacity: int | None = None,
        *,
        batch: int = 128,
        length: int = 8,
        decay: Scalar = 0.9,
        period: int | None = None,
    ) -> None:
        self.capacity, self.size = checks.optional(checks.count, "capacity", capacity), None
        self.batch = checks.count("batch", batch, 1, MAX_BATCH)
        self.length = checks.count("length", length, 1, 256)
        self.decay = checks.number("decay", decay, 0, 1)
        self.period = checks.optional(checks.count, "period", period, low=1, high=4096)
        if self.batch % self.length:
            raise ValueError(
                f"A batch holds whole segments, but {batch} is no multiple of length={length}. "
                "Change one of the two."
            )

    def __repr__(self) -> str:
        size = f" ({self.size / 2**20:,.1f} MiB a run)" if self.size else ""
        return super().__repr__() + size

    def period_in(self, environment: Environment) -> int:
        return self.period or (16 if environment.is_compiled else 2)

    def bind(self, environment: Environment, stride: int) -> Self:
        """With room for a whole number of steps, which each add `stride` transitions."""
        row = 1 + sum(
            x.size * x.dtype.itemsize for x in jax.tree.leaves(jax.eval_shape(environment.blank))
        )
        capacity = self.capacity or min(max(_USUAL_BYTES // row, _FEWEST), _MOST)
        capacity = -(-capacity // stride) * stride
        if (size := capacity * row) > (room := host_memory() // _COPIES):
            raise MemoryError(
                f"A replay of {capacity:,} transitions takes {gibibytes(size)} for each run, and "
                f"this machine's limit is {gibibytes(room)}. Give Replay a capacity of at most "
                f"{room // row:,}, or observe fewer numbers."
            )
        return self._replace(capacity=capacity, size=size, period=self.period_in(environment))
