"""Zap's rank-one form: Â⁻¹ itself, kept up to date by rank-one changes."""

from __future__ import annotations

import jax
import jax.numpy as jnp
from jax import lax

from jaxq.core.types import Array, Scalar
from jaxq.sa.rules.zap.form import Settings, ZapForm
from jaxq.sa.sample import Sample
from jaxq.sa.vector import Vector, product

Pair = tuple[jax.Array, jax.Array]

_SMALLEST_PIVOT = 0.01
_RARELY = 32  # steps between the turns of `regularize`


class RankOne(ZapForm):
    """Its state is Â⁻¹, from Â₀ = −I, in the coordinates of `whitening` [d, r] if there is one."""

    whitening: Array | None

    def init(self, theta: jax.Array) -> jax.Array:
        return -jnp.eye(theta.size if self.whitening is None else self.whitening.shape[1])

    def update(self, zap: Settings, state: jax.Array, sample: Sample, n: jax.Array) -> Pair:
        zeta, difference, slope = sample.rank_one()
        if self.whitening is not None:  # in these coordinates no feature is redundant
            zeta, slope = (Vector.of(vector.dot(self.whitening)) for vector in (zeta, slope))
        beta = jnp.minimum(zap.matrix_step_size(n), 0.5)  # β = 1 would leave Â of rank one
        inverse, gain = blend(state, zeta.dot(state, 1), slope, beta)
        inverse = regularize(inverse, n, beta, zap.regularization)
        direction = gain if self.whitening is None else product(self.whitening, gain)
        return -zap.step_size(n) * difference * direction, inverse


def blend(inverse: jax.Array, column: jax.Array, slope: Vector, beta: Scalar) -> Pair:
    """By Sherman–Morrison, the inverse G of (1 − β)Â + β·ζ·slopeᵀ, and Gζ, given `column` = Â⁻¹ζ.

    The recursion forgets its rounding errors as it forgets old samples, so G does not drift.
    """
    row = slope.dot(inverse)
    gain = column / _away_from_zero(1 - beta + beta * slope.dot(column))
    return inverse + beta / (1 - beta) * (inverse - jnp.outer(gain, row)), gain


def _away_from_zero(pivot: jax.Array) -> jax.Array:
    """A pivot near 0 means that Â is passing through a singular matrix: step over it."""
    return jnp.where(pivot < 0, -1, 1) * jnp.maximum(jnp.abs(pivot), _SMALLEST_PIVOT)


def regularize(inverse: jax.Array, n: jax.Array, beta: Scalar, regularization: Scalar) -> jax.Array:
    """The inverse of Â − regularization·β²·I, on average: the diagonal entries move in turn.

    Without it the row of a pair that is never visited decays to 0, and the inverse overflows. A
    turn costs a second pass over the matrix, so turns are rare once Â decays slowly enough.
    """
    d = len(inverse)
    period = jnp.where(beta * d * _RARELY < 1, _RARELY, 1)
    entry, amount = n // period % d, regularization * beta * beta * d * period

    def move(inverse: jax.Array) -> jax.Array:
        column, row = inverse[:, entry], inverse[entry]
        weight = amount / _away_from_zero(1 - amount * row[entry])
        return inverse + jnp.outer(weight * column, row)

    return lax.cond(n % period == 0, move, lambda inverse: inverse, inverse)
