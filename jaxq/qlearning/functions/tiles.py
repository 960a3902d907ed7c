"""Tile coding: a few overlapping grids, each with one number for every cell and action."""

from __future__ import annotations

import dataclasses
import math
from typing import Self

import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import ArrayLike

from jaxq.core import checks
from jaxq.core.pytree import is_traced, static
from jaxq.core.randomness import threefry
from jaxq.core.types import Array, Tree
from jaxq.mdps import MDP
from jaxq.qlearning.functions.base import QFunction
from jaxq.qlearning.sources.environment import Environment
from jaxq.qlearning.sources.reachability import Support
from jaxq.sa.learner import abstract_key
from jaxq.sa.sample import Traits
from jaxq.sa.vector import Vector

MAX_CELLS = 2**17  # of one tiling, past which cells share entries
UNBOUNDED = 1e30  # some environments write the largest float for infinity


class TileCoding(QFunction, trusted=True):
    """A linear function class for continuous observations, made of several overlapping grids.

    Q(x, u) = Σₜ θ(t, the cell of grid t that holds x, u) (Sutton and Barto 2018, section 9.5.4).
    The time of a step depends on the number of grids, and not on the length of θ.

    A grid has one side for each number of the observation, and grid t is shifted by
    t·(1, 3, 5, …)/tilings of a cell. An observation past a bound counts as on it. A side without a
    bound is first squeezed by x/(1 + |x|), which suits numbers of size about 1. If a grid has over
    2¹⁷ cells, they are hashed.

    Args:
        low, high: the bounds of each of the observation's k numbers, [k]. They may be infinite.
        tilings: how many grids there are. One is plain binning.
        tiles: the cells along each side, as one number or [k].
        sides: let each grid use only this many of the k numbers, picked at random. Grids over many
            sides seldom see a cell twice, and so learn slowly.
    """

    claims = frozenset({"linear"})

    low: Array
    high: Array
    tilings: int
    tiles: tuple[int, ...]
    sides: int | None
    is_squeezed: bool = static(repr=False)

    def __init__(
        self,
        low: ArrayLike,
        high: ArrayLike,
        tilings: int = 8,
        tiles: ArrayLike = 8,
        *,
        sides: int | None = None,
    ) -> None:
        try:
            given = np.broadcast_arrays(*(np.ravel(np.array(x, float)) for x in (low, high, tiles)))
        except ValueError:
            raise ValueError(
                "low, high and tiles must each be one number, or a list with one for each number "
                "in the observation."
            ) from None
        low, high = (np.where(abs(x) > UNBOUNDED, np.copysign(np.inf, x), x) for x in given[:2])
        if not (low < high).all():
            side = np.argmin(low < high)
            raise ValueError(
                f"low must be below high, but side {side} is {low[side]} to {high[side]}."
            )
        self.low, self.high, self.tilings = low, high, checks.count("tilings", tilings, 1, 1024)
        self.tiles = tuple(checks.count("tiles", count, 1, 2**20) for count in given[2])
        self.sides = checks.optional(checks.count, "sides", sides, high=len(self.tiles))
        self.is_squeezed = bool(np.isinf([low, high]).any())

    def __repr__(self) -> str:
        tiles = self.tiles[0] if len(set(self.tiles)) == 1 else list(self.tiles)
        sides = f", sides={self.sides}" if self.sides else ""
        return (
            f"TileCoding({len(self.tiles)} numbers, tilings={self.tilings}, tiles={tiles}{sides})"
        )

    def bind(self, environment: Environment, mdp: MDP | None) -> Self:
        example = jax.eval_shape(environment.init, abstract_key()).observation
        if (size := sum(x.size for x in jax.tree.leaves(example))) != len(self.tiles):
            raise ValueError(
                f"TileCoding has bounds for {len(self.tiles)} numbers, but an observation has "
                f"{size}. Give low and high one entry for each."
            )
        if not is_traced(self) and not jax.config.values["jax_enable_x64"]:
            ends = np.array([self.low, self.high])
            if (np.diff(ends, axis=0) / self.tiles / self.tilings < 1e-7 * abs(ends).min(0)).any():
                raise ValueError(
                    "These tiles are too narrow, so far from 0, for float32 to tell apart. "
                    "Subtract an offset from the observations, or set JAX_ENABLE_X64=1."
                )
        dimension = self.tilings * self._cells * environment.num_actions
        return self._replace(
            dimension=checks.count("TileCoding's length of θ", dimension, 1, 2**28)
        )

    def traits(self, occurring: Support | None) -> Traits:
        traits = Traits(self.dimension, linear=True, rank_one=True)
        return dataclasses.replace(traits, feature_scale=float(self.tilings))

    def takes_indices(self, are_ids: bool) -> bool:
        return False

    def values(self, theta: jax.Array, observation: Tree) -> jax.Array:
        return jnp.reshape(theta, (-1, self.shape[1]))[self._active(observation)].sum(0)

    def evaluate(self, theta: jax.Array, observation: Tree, action: Array) -> tuple[Array, Vector]:
        entries = self._active(observation) * self.shape[1] + action
        return jnp.asarray(theta)[entries].sum(), Vector.sparse(entries, jnp.ones(self.tilings))

    def pullback(self, theta: jax.Array, observation: Tree, weights: jax.Array) -> Vector:
        entries = self._active(observation)[:, None] * self.shape[1] + np.arange(self.shape[1])
        return Vector.sparse(entries.ravel(), jnp.tile(weights, self.tilings))

    @property
    def _picks(self) -> np.ndarray:
        """The sides of each grid, [tilings, m]. A hash picks the same under every NumPy."""
        grids, sides = np.indices((self.tilings, len(self.tiles)), np.uint32)
        if self.sides is None:
            return sides
        return threefry((grids, sides), (grids, sides))[0].argsort(1, kind="stable")[
            :, : self.sides
        ]

    @property
    def _lengths(self) -> list[int]:
        """A shifted grid needs one more cell to cover the same range."""
        return (np.array(self.tiles)[self._picks].max(0) + (self.tilings > 1)).tolist()

    @property
    def _cells(self) -> int:
        return min(math.prod(self._lengths), MAX_CELLS)

    def _active(self, observation: Tree) -> jax.Array:
        """The cell that holds x in each grid, numbered through all the grids: [tilings]."""
        x = jnp.concatenate([jnp.ravel(leaf) for leaf in jax.tree.leaves(observation)])
        grids, tiles = np.arange(self.tilings, dtype=np.int32), np.array(self.tiles, np.int32)
        # In whole fractions of a cell, so that rounding cannot differ between the grids.
        steps = jnp.floor(self._share(x.astype(float)) * (tiles * self.tilings))
        steps = jnp.clip(steps, 0, tiles * self.tilings - 1).astype(jnp.int32)
        cells = jnp.zeros(self.tilings, jnp.uint32)
        is_hashed = math.prod(self._lengths) > MAX_CELLS
        for side, (picks, length) in enumerate(zip(self._picks.T, self._lengths, strict=True)):
            along = steps[side] if self.sides is None else steps[picks]
            shifted = (along + grids * (2 * side + 1) % self.tilings).astype(jnp.uint32)
            place = shifted // np.uint32(self.tilings)
            cells = (cells + place) * np.uint32(0x9E3779B1) if is_hashed else cells * length + place
            cells = cells ^ (cells >> 15) if is_hashed else cells
        cells = cells % np.uint32(MAX_CELLS) if is_hashed else cells
        return cells.astype(jnp.int32) + grids * self._cells

    def _share(self, x: jax.Array) -> jax.Array:
        """How far along each side x is, from 0 to 1."""
        if not self.is_squeezed:
            return (x - self.low) / (self.high - self.low)
        has_low, has_high = jnp.isfinite(self.low), jnp.isfinite(self.high)
        x = x - jnp.where(has_low, self.low, jnp.where(has_high, self.high, 0))
        bent = x / (1 + abs(x))
        unbounded = jnp.where(has_low, bent, jnp.where(has_high, 1 + bent, (1 + bent) / 2))
        width = jnp.where(has_low & has_high, self.high - self.low, 1)
        return jnp.where(has_low & has_high, x / width, unbounded)
