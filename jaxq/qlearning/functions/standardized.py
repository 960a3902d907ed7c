"""Running scales for observations and costs, which travel in θ."""

from __future__ import annotations

import dataclasses
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np

from jaxq.core import checks
from jaxq.core.pytree import Node, derived
from jaxq.core.types import Key, Scalar, Tree
from jaxq.mdps import MDP
from jaxq.qlearning.functions.base import QFunction, sized
from jaxq.qlearning.sources.environment import Environment, Transition, horizon
from jaxq.qlearning.sources.reachability import Support
from jaxq.sa.sample import Traits
from jaxq.sa.weights import Point, Weights, bare, like, split

_COST = 0.1  # the size of a typical cost, to the inner class
_RARE = 4  # no reading that was seen lies more than this many spreads from the mean


class Moments(NamedTuple):
    """Of some numbers so far: how many, [1]; and their mean, deviation and largest deviation."""

    seen: jax.Array
    mean: jax.Array
    deviation: jax.Array
    farthest: jax.Array

    def merged(self, rows: jax.Array, is_open: jax.Array) -> Moments:
        """With these `rows` too, by the update of Chan and others, which subtracts no squares."""
        count = self.seen + len(rows)
        share, shifted = len(rows) / count, rows - rows[0]  # so that a constant stays exact
        own = shifted.mean(0)
        step = rows[0] + own - self.mean
        variance = (1 - share) * (self.deviation**2 + share * step**2) + share * (
            (shifted - own) ** 2
        ).mean(0)
        mean = self.mean + share * step
        farthest = jnp.maximum(self.farthest, abs(rows - mean).max(0))
        new = Moments(count, mean, jnp.sqrt(variance), farthest)
        return jax.tree.map(lambda new, old: jnp.where(is_open, new, old), new, self)


class Scaled(NamedTuple):
    """θ: the inner class's, and the moments of the observations, the costs and the ends."""

    inner: Tree
    observations: Moments
    costs: Moments


class Standardized(QFunction, trusted=True):
    """A function class whose inputs and output are scaled to suit the problem, as a run meets it.

    With m and s the mean and spread of each number of an observation so far,

        Q(x, ·) = b + 10σ·inner((x − m)/s).

    Where no episode has terminated and the costs vary, b = c̄/(1−γ) and σ is the costs' standard
    deviation, for their mean c̄. Otherwise b = 0 and σ is their root mean square. So a learner does
    as well when the costs are multiplied by a constant, or shifted in a problem with no ends.

    The scales are the last entries of θ, which no rule moves, so θ alone gives the policy. They are
    measured on the first transitions of a run, and then stay as they are. The costs are measured
    from the first that is not 0.

    Args:
        inner: a class over real numbers, such as a network. It is given an observation's own
            pytree, with every number made real.
        samples: how many transitions the scales are measured on.
    """

    inner: QFunction
    samples: int
    horizon: Scalar = derived()

    def __init__(self, inner: QFunction, *, samples: int = 16_384) -> None:
        checks.instance("inner", inner, QFunction, "a function class such as jaxq.MLP((64, 64))")
        self.inner, self.samples, self.horizon = (
            inner,
            checks.count("samples", samples, 1, 2**24),
            1.0,
        )

    def __repr__(self) -> str:
        return f"Standardized({self.inner})"

    def __getattr__(self, name: str) -> Tree:
        """The inner class's settings, such as a network's `hidden`."""
        if name.startswith("_") or name not in vars(vars(self).get("inner", Node())):
            raise AttributeError(f"'Standardized' object has no attribute {name!r}")
        return getattr(self.inner, name)

    def bind(self, environment: Environment, mdp: MDP | None) -> Self:
        if self.shape[0]:
            raise ValueError(
                "Standardized scales the numbers of an observation, and here an observation is a "
                "state's index. Leave it out, or give the network inputs= and scale=."
            )
        inner = sized(self.inner.for_costs(lambda: 1.0), environment, mdp, None)
        size = sum(x.size for x in jax.tree.leaves(environment.blank().observation))
        dimension = inner.dimension + 3 * size + 8
        return self._replace(
            inner=inner, dimension=dimension, horizon=horizon(environment.discount)
        )

    def takes_indices(self, are_ids: bool) -> bool:
        return False

    def traits(self, occurring: Support | None) -> Traits:
        facts = {"dimension": self.dimension, "arranged": self._arranged, "adapts": True}
        return dataclasses.replace(self.inner.traits(None), linear=False, whitening=None, **facts)  # type: ignore[arg-type]

    def init(self, key: Key) -> jax.Array:
        return jnp.pad(self.inner.init(key), (0, self.dimension - self.inner.dimension))

    def learned(self) -> np.ndarray:
        inner = self.inner.learned()
        inner = np.ones(self.inner.dimension, bool) if inner is None else inner
        return np.pad(inner, (0, self.dimension - len(inner)))

    def values(self, theta: Point, observation: Tree) -> jax.Array:
        inner, *moments = self._arranged(theta).tree
        seen, paid = jax.lax.stop_gradient(moments)
        leaves, structure = jax.tree.flatten(observation)
        spread = jnp.maximum(seen.deviation, seen.farthest / _RARE)
        x = (_numbers(observation) - seen.mean) / jnp.where(spread > 0, spread, 1)
        x = jax.tree.unflatten(structure, split(x, [jnp.shape(leaf) for leaf in leaves]))

        (cost, ends), deviation = paid.mean, paid.deviation[0]
        centre = jnp.where((ends == 0) & (deviation > 0), cost, 0)
        size = jnp.hypot(cost - centre, deviation)
        unit = jnp.where(size > 0, size / _COST, 1)
        point: Tree = Weights.of(inner) if self.inner.traits(None).arranged else inner
        # With the product last, XLA cannot fuse it into a sum at one use of Q and not at another.
        return (self.inner.values(point, x) + centre * self.horizon / unit) * unit

    def adapted(self, theta: Point, seen: Transition) -> Point:
        weights = self._arranged(theta)
        inner, observations, costs = weights.tree
        observations = observations.merged(
            jax.vmap(_numbers)(seen.observation), observations.seen < self.samples
        )
        has_begun = (costs.seen > 0) | (seen.cost != 0).any()
        rows = jnp.stack([seen.cost, seen.terminal.astype(float)], 1)
        costs = costs.merged(rows, has_begun & (costs.seen < self.samples))
        return like(theta, weights._replace(tree=Scaled(inner, observations, costs)))

    def _arranged(self, theta: Point) -> Weights:
        if isinstance(theta, Weights):
            return theta
        d, size = self.inner.dimension, (self.dimension - self.inner.dimension - 8) // 3
        inner, *rest = split(theta, [(d,), (1,), *[(size,)] * 3, (1,), *[(2,)] * 3])
        arranged = self.inner.traits(None).arranged or (lambda flat: flat)
        return Weights.of(Scaled(bare(arranged(inner)), Moments(*rest[:4]), Moments(*rest[4:])))


def _numbers(observation: Tree) -> jax.Array:
    return jnp.concatenate([jnp.ravel(x).astype(float) for x in jax.tree.leaves(observation)])
