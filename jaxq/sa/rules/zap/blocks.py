"""Zap's block form: sums of Aₙ over a block of steps, and a regularised solve at its end."""

from __future__ import annotations

import dataclasses
import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxq.core.options import with_usual_options
from jaxq.core.types import Floats, Scalar, Tree
from jaxq.sa.gain import Gain
from jaxq.sa.rules.zap.form import Settings, ZapForm
from jaxq.sa.sample import Sample
from jaxq.sa.vector import Vector, product

_WHITENING_FLOOR = 1e-3


class SummedJacobians(NamedTuple):
    """The sum of Aₙ [d, d] over the block so far, each from `jax.jacfwd`; and perhaps of ζζᵀ."""

    total: jax.Array
    squares: jax.Array | None = None

    def add(self, sample: Sample, slot: jax.Array) -> SummedJacobians:
        total = jnp.where(slot == 0, 0, self.total) + sample.jacobian()
        if self.squares is None:
            return SummedJacobians(total)
        zeta = sample.rank_one().zeta.to_array(len(total))
        return SummedJacobians(total, jnp.where(slot == 0, 0, self.squares) + jnp.outer(zeta, zeta))

    def sum(self) -> jax.Array:
        return self.total

    def sum_of_squares(self) -> jax.Array:
        assert self.squares is not None
        return self.squares


class FactoredJacobians(NamedTuple):
    """The factors of each Aₙ = ζ·slopeᵀ in the block, both [size, d].

    A step then writes 2d numbers and not d², and one matrix product makes the whole sum.
    """

    zetas: jax.Array
    slopes: jax.Array

    def add(self, sample: Sample, slot: jax.Array) -> FactoredJacobians:
        def write(rows: jax.Array, vector: Vector) -> jax.Array:
            return rows.at[slot].set(vector.to_array(rows.shape[1]))

        zeta, _, slope = sample.rank_one()
        return FactoredJacobians(write(self.zetas, zeta), write(self.slopes, slope))

    def sum(self) -> jax.Array:
        return product(self.zetas.T, self.slopes)

    def sum_of_squares(self) -> jax.Array:
        return product(self.zetas.T, self.zetas)


class Blocks(NamedTuple):
    """Â [d, d], the present block's samples of Aₙ and sum of f [d], and Ĉ [d, d] if it whitens."""

    estimate: jax.Array
    jacobians: SummedJacobians | FactoredJacobians
    f: jax.Array
    moments: jax.Array | None = None


class InBlocks(ZapForm):
    """θ moves once in `size` steps.

    Attributes:
        whitens: whether Â and f are multiplied by L⁻¹.
        factored: whether a block keeps the factors of each Aₙ, and not their sum.
        equilibrated: whether Â's rows and columns are scaled before the solve.
    """

    size: int
    whitens: bool
    factored: bool
    equilibrated: bool

    def init(self, theta: jax.Array) -> Blocks:
        d = theta.size
        square, rows = jnp.zeros((d, d)), jnp.zeros((self.size, d))
        moments = square if self.whitens else None
        jacobians = (
            FactoredJacobians(rows, rows) if self.factored else SummedJacobians(square, moments)
        )
        return Blocks(square, jacobians, jnp.zeros_like(theta), moments)

    def update(
        self, zap: Settings, state: Blocks, sample: Sample, n: jax.Array
    ) -> tuple[jax.Array, Blocks]:
        size, k = self.size, n // self.size
        jacobians, f = state.jacobians.add(sample, (n - 1) % size), sample.vector.add_to(state.f)

        def move(estimate: jax.Array, moments: jax.Array | None) -> Tree:
            beta = jnp.where(k == 1, 1, zap.matrix_step_size(k))  # Â starts at the first mean
            estimate += beta * (jacobians.sum() / size - estimate)
            if moments is not None:
                moments += beta * (jacobians.sum_of_squares() / size - moments)
            newton = self._solve(zap, estimate, moments, f / size)
            return -zap.step_size(k) * newton, estimate, moments

        ends = n % size == 0
        increment, estimate, moments = lax.cond(
            ends, move, lambda *means: (jnp.zeros_like(f), *means), state.estimate, state.moments
        )
        return increment, Blocks(estimate, jacobians, jnp.where(ends, 0, f), moments)

    def limiting_gain(self, zap: Settings) -> Gain:
        @with_usual_options
        def ridge_gain(mean: Floats, moments: Floats | None = None) -> Floats:
            with jax.enable_x64(True):
                solve = jax.vmap(functools.partial(self._solve, zap), (None, None, 1), 1)
                estimate, squares = jax.tree.map(jnp.asarray, (mean, moments))
                return -np.asarray(solve(estimate, squares, jnp.eye(len(mean))))

        gain, matrix = super().limiting_gain(zap), ridge_gain if zap.regularization else None
        assert gain is not None
        return dataclasses.replace(gain, matrix=matrix, whitens=self.whitens, block=self.size)

    def _solve(
        self, zap: Settings, estimate: jax.Array, moments: jax.Array | None, f: jax.Array
    ) -> jax.Array:
        """What stands for Â⁻¹f."""
        if moments is not None:
            estimate, f = whitened(estimate, f, moments)
        solve = equilibrated_solve if self.equilibrated else regularized_solve
        return solve(estimate, f, zap.regularization)


def whitened(matrix: jax.Array, f: jax.Array, moments: jax.Array) -> tuple[jax.Array, jax.Array]:
    """L⁻¹Â and L⁻¹f, where LLᵀ = Ĉ/trace Ĉ + εI and Ĉ is the mean of ζζᵀ. No root moves.

    Â = E[ζ·slopeᵀ] is small twice over where ζ is small, and ÂᵀÂ four times over. A network's
    gradients are nearly parallel, so without this λ would freeze all but a few directions.
    """
    moments = moments / _largest(moments, None)
    metric = moments / jnp.maximum(jnp.trace(moments), 1) + _WHITENING_FLOOR * jnp.eye(len(f))
    factor = lax.linalg.cholesky(metric, symmetrize_input=False)
    matrix, f = (jax.scipy.linalg.solve_triangular(factor, x, lower=True) for x in (matrix, f))
    return matrix, f


def equilibrated_solve(matrix: jax.Array, f: jax.Array, regularization: Scalar) -> jax.Array:
    """`regularized_solve` with Â's rows and then its columns scaled to a largest entry of 1.

    Otherwise λ would freeze an unknown, or hide an equation, merely because of its units.
    """
    rows = _largest(matrix, 1)
    matrix, f = matrix / rows[:, None], f / rows
    columns = _largest(matrix, 0)
    return regularized_solve(matrix / columns, f, regularization) / columns


def regularized_solve(matrix: jax.Array, f: jax.Array, regularization: Scalar) -> jax.Array:
    """(λI + ÂᵀÂ)⁻¹Âᵀf with λ = regularization·‖Â‖², scaled first so that no square overflows."""
    scale = _largest(matrix, None)
    matrix, f = matrix / scale, f / scale
    ridge = regularization * jnp.maximum(jnp.sum(matrix * matrix), 1)
    normal = product(matrix.T, matrix) + ridge * jnp.eye(len(f))
    factor = lax.linalg.cholesky(normal, symmetrize_input=False)
    return jax.scipy.linalg.cho_solve((factor, True), product(f, matrix))


def _largest(matrix: jax.Array, axis: int | None) -> jax.Array:
    largest = jnp.max(jnp.abs(matrix), axis)
    return jnp.where(largest > 0, largest, 1)
