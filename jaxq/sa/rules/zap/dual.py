"""Zap's step for a replayed batch, solved for in the batch's space."""

from __future__ import annotations

import jax
import jax.numpy as jnp

from jaxq.core.types import Tree
from jaxq.sa.rules.gauss_newton import FAILED, damped_solve
from jaxq.sa.rules.zap.form import Settings, ZapForm
from jaxq.sa.sample import Sample


class Dual(ZapForm):
    """θ += αJᵀ((J − γJ′)Jᵀ + δI)⁻¹D, where the rows of γJ′ − J are the gradients of D."""

    def init(self, theta: Tree) -> jax.Array:
        return jnp.bool_(False)

    def update(
        self, zap: Settings, state: Tree, sample: Sample, n: jax.Array
    ) -> tuple[Tree, jax.Array]:
        batch, point = sample.as_batch(), sample.point
        matrix = -batch.carried(batch.slopes().gram(batch.zeta, point))
        sizes = batch.zeta.sizes(point)
        dual, fails = damped_solve(
            jnp.linalg.solve, matrix, sizes, batch.differences, zap.regularization
        )
        return sample.shaped(batch.zeta.combined(zap.step_size(n) * dual, point)), state | fails

    def faults(self, state: Tree) -> dict[str, jax.Array]:
        return {FAILED.format("Zap", "regularization"): state}

    def limiting_gain(self, zap: Settings) -> None:
        return None
