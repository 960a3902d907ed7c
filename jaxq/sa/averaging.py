"""Long sums in float32: the iterate θ, and its Polyak–Ruppert average."""

from __future__ import annotations

from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxq.core.types import Array
from jaxq.sa.vector import Vector
from jaxq.sa.weights import Point, flat, like, zeros_like


class Sum(NamedTuple):
    """A running sum [d], and what rounding has so far left out of it (None if not tracked)."""

    total: Point
    residue: Point | None

    def add(self, increment: Vector) -> Sum:
        total, residue = self
        if residue is None:
            return Sum(increment.add_to(total), None)
        for index, value, distinct in increment.pieces:
            if index is None or not distinct:
                whole = (
                    like(total, value)
                    if index is None
                    else jnp.zeros_like(total).at[index].add(value)
                )
                total, residue = _kahan(total, residue, whole)
            else:
                entry, left = _kahan(total[index], residue[index], value)
                total, residue = total.at[index].set(entry), residue.at[index].set(left)
        return Sum(total, residue)


def _kahan(total: Point, residue: Point, value: Point) -> tuple[Point, Point]:
    owed = value + residue
    rounded = total + owed
    return rounded, owed - (rounded - total)


class Average(NamedTuple):
    """The mean of θₖ over start < k ≤ n, kept as its distance from θₙ.

    Summing by parts, mean = θₙ − Σₖ (k − start − 1)(θₖ − θₖ₋₁) / (n − start). The sum is as sparse
    as the increments, and small where θ is large, so it loses no digits.
    """

    lag: Sum
    start: jax.Array

    @staticmethod
    def init(theta: Point, start: Array | None) -> Average:
        zeros = zeros_like(theta)
        return Average(Sum(zeros, zeros), jnp.asarray(start, jnp.int32))

    def add(self, increment: Vector, n: jax.Array) -> Average:
        weight = jnp.maximum(n - self.start - 1, 0).astype(float)
        return Average(self.lag.add(increment * weight), self.start)

    def value(self, theta: jax.Array, n: jax.Array) -> jax.Array:
        return theta - flat(self.lag.total) / jnp.maximum(n - self.start, 1)[..., None]


class RecentAverage(NamedTuple):
    """The mean of θₖ with weights in proportion to k⁷, kept as its distance from θₙ.

    It leans on about the last eighth of a run, however long that is (Shamir and Zhang 2013).
    """

    lag: Point
    last: jax.Array

    def add(self, increment: Vector, n: jax.Array) -> RecentAverage:
        kept = (self.last / jnp.maximum(n, 1)) ** 8
        return RecentAverage(increment.add_to(self.lag) * kept, n)

    def value(self, theta: jax.Array, n: jax.Array) -> jax.Array:
        return theta - flat(self.lag)
