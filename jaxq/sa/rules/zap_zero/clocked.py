"""Zap Zero's form for tables: first order, with a clock for each entry, in O(1) a step.

In a table A = −D(I − γPS), with D the visit frequencies. So K = D⁻¹ makes KA Hurwitz and leaves
no trace of how rare an entry is, and the inner loop need not square A's condition number.
"""

from __future__ import annotations

from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxq.core.types import Scalar
from jaxq.sa.rules.base import Revision
from jaxq.sa.sample import Sample
from jaxq.sa.schedules import Schedule

_GROWTH = 1.3  # of a clock's limit, at each change of sign
_ROUNDING = 8  # a miss of fewer rounding errors than this has no sign
_UNLIMITED = 2.0**31  # more than any count of visits


class Averaging(Schedule, trusted=True):
    """α(τ) = (1 + 3/(1 + (τ/fade)²))/τ: a gain of 4 that forgets the start, then the optimal 1."""

    fade: Scalar

    def __call__(self, n: jax.Array) -> jax.Array:
        n = jnp.asarray(n, float)
        return (1 + 3 / (1 + (n / self.fade) ** 2)) / n

    def asymptote(self) -> tuple[float, float]:
        return 1.0, 1.0


class Settling(Schedule, trusted=True):
    """βₙ = (horizon + (n/d)^⅓)/n: Watkins's default gain, and a part that outgrows any 1/n."""

    horizon: Scalar
    dimension: Scalar

    def __call__(self, n: jax.Array) -> jax.Array:
        n = jnp.asarray(n, float)
        return (self.horizon + jnp.exp(jnp.log(n / self.dimension) / 3)) / n

    def asymptote(self) -> tuple[float, float]:
        return float(self.dimension) ** (-1 / 3), 2 / 3


class Level(NamedTuple):
    """The constant direction, as one more entry that is visited once a block.

    Attributes:
        v: its part of the Newton direction, which every entry shares.
        miss: the block's sum of Aₙv − f.
        slope: the block's sum of what adding 1 to all of θ adds to D.
        change: what every entry of θ gains at the end of the block.
    """

    v: jax.Array
    miss: jax.Array
    slope: jax.Array
    change: jax.Array


class Clocks(NamedTuple):
    """Each entry's part of the Newton direction, its last miss's sign, and its clock's limit."""

    v: jax.Array
    sign: jax.Array
    limit: jax.Array
    level: Level | None

    @staticmethod
    def init(theta: jax.Array, *, levelled: bool) -> Clocks:
        zeros, zero = jnp.zeros_like(theta), jnp.zeros((), theta.dtype)
        return Clocks(zeros, zeros, zeros + 1, Level(zero, zero, zero, zero) if levelled else None)


def update(
    state: Clocks, sample: Sample, n: jax.Array, alpha: Schedule, beta: Schedule
) -> tuple[jax.Array, Clocks]:
    """The change of θ at the visited entry, and the next state."""
    assert sample.visits is not None
    zeta, difference, slope = sample.rank_one()
    entry, level, gain = zeta.pieces[0].index, state.level, n * beta(n)
    miss = slope.dot(state.v) - difference
    if level is not None:
        along = sum(jnp.sum(piece.value) for piece in slope.pieces)
        miss += along * level.v
        level = level._replace(miss=level.miss + miss, slope=level.slope + along)
        level = _after_block(level, n, len(state.v), alpha, gain)

    # While an entry's misses keep their sign it is still on its way, and has no noise to average.
    last, limit = state.sign[entry], state.limit[entry]
    size = abs(sample.theta[entry]) + abs(slope.dot(sample.theta))
    sign = jnp.where(abs(miss) > _ROUNDING * jnp.finfo(miss.dtype).eps * size, jnp.sign(miss), last)
    limit = jnp.where(sign * last < 0, jnp.minimum(_GROWTH * limit, _UNLIMITED), limit)
    clock = jnp.clip(sample.visits, 1, limit)
    change, v = _moved(state.v[entry], miss, clock, alpha, gain)
    return (zeta * change).to_array(sample.theta.size), Clocks(
        state.v.at[entry].set(v),
        state.sign.at[entry].set(sign),
        state.limit.at[entry].set(limit),
        level,
    )


def revision(state: Clocks, n: jax.Array) -> Revision | None:
    """The level's move. A block has d steps, so it adds O(1) to each."""
    if (level := state.level) is None:
        return None
    return Revision(n % _block(len(state.v)) == 0, lambda theta: theta + level.change)


def _moved(
    v: jax.Array, miss: jax.Array, clock: jax.Array, alpha: Schedule, gain: jax.Array
) -> tuple[jax.Array, jax.Array]:
    """The change of θ, and what is left of v. Left whole, v would act as an unstable momentum."""
    v = v + jnp.minimum(1, gain / clock) * miss
    taken = jnp.minimum(1, alpha(clock)) * v
    return -taken, v - taken


def _after_block(level: Level, n: jax.Array, d: int, alpha: Schedule, gain: jax.Array) -> Level:
    """Without episodes a constant is the slowest mode, by 1/(1−γ), so it takes Newton's gain."""
    due, stable = n % _block(d) == 0, level.slope < 0
    miss = jnp.where(stable, level.miss / jnp.where(stable, -level.slope, 1), 0)
    change, v = _moved(level.v, miss, jnp.maximum(n / _block(d), 1), alpha, gain)
    zero = jnp.zeros_like(v)
    return jax.tree.map(lambda a, b: jnp.where(due, a, b), Level(v, zero, zero, change), level)


def _block(dimension: int) -> int:
    return max(dimension, 64)
