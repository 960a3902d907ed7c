"""Zap Zero on a replayed batch: an inner recursion in the batch's space, made of products alone."""

from __future__ import annotations

import jax
import jax.numpy as jnp

from jaxq.core.types import Scalar
from jaxq.sa.sample import Sample

PASSES, MOMENTUM = 16, 0.7


def direction(sample: Sample, regularization: Scalar) -> jax.Array:
    """Jᵀw, for the w that nearly solves ((J − γJ′)Jᵀ + δI)w = D."""
    batch, point = sample.as_batch(), sample.point
    slopes, sizes = batch.slopes(), batch.zeta.sizes(point)
    delta = regularization * sizes.mean()
    beta = jnp.where(sizes.any(), 1 / (sizes.sum() + delta), 0)

    def lifted(w: jax.Array) -> jax.Array:
        return batch.zeta.combined(w, point).to_array(point.size)

    def refine(_: int, last: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
        w = last[0] + MOMENTUM * (last[0] - last[1])
        left = batch.differences + batch.carried(slopes.times(lifted(w), point)) - delta * w
        return w + beta * left, last[0]

    zeros = jnp.zeros_like(sizes)
    return lifted(jax.lax.fori_loop(0, PASSES, refine, (zeros, zeros))[0])
