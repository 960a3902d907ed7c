"""All that a rule may know: the facts of a problem, and the sample of one step."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxq.core.types import Scalar, Tree
from jaxq.sa.rows import Gradients, row_of
from jaxq.sa.vector import Vector
from jaxq.sa.weights import Point, Weights, bare, flat, zeros_like

Onward = Callable[[jax.Array, jax.Array, jax.Array], jax.Array]


@dataclasses.dataclass(frozen=True)
class Traits:
    """The facts from which a rule sets its defaults, or refuses a problem.

    Attributes:
        dimension: d, the length of θ.
        tabular: θ is a table, and each sample carries a visit count.
        linear: f is piecewise linear in θ.
        rank_one: each sample carries its `Factors`.
        horizon: about how many times slower than the rest the slowest mode is; 1 if unknown.
        feature_scale: the largest ‖ζ‖²; 1 if unknown.
        whitening: for linear features, computes U [d, r] such that the features Uᵀζ that can
            occur have full rank, are uncorrelated, and have a mean square length of 1.
        spread: in a table, f moves other entries besides the visited one.
        recurrent: in a table, computes which entries are visited for ever, bool [d].
        transitions: at most how many distinct ones there are, if each sample carries its `Outcome`.
            Where no model says, it is a guess.
        sample_cost: about how many steps of a compiled model take as long as one sample.
        continuing: the samples are known to come from one chain, which never ends or restarts.
        arranged: from a flat θ to a network's pytree, as `Weights`; None for any other class.
        adapts: the class has entries of θ that it sets itself, from the transitions.
        replayed: how many transitions are in each batch of a replay, or None.
    """

    dimension: int
    tabular: bool = False
    linear: bool = False
    rank_one: bool = False
    horizon: Scalar = 1.0
    feature_scale: Scalar = 1.0
    whitening: Callable[[], np.ndarray] | None = None
    spread: bool = False
    recurrent: Callable[[], np.ndarray] | None = None
    transitions: int | None = None
    sample_cost: int = 1
    continuing: bool = False
    arranged: Callable[[jax.Array], Point] | None = None
    adapts: bool = False
    replayed: int | None = None

    @property
    def takes_batches(self) -> bool:
        """Whether Zap and Zap Zero solve on each batch. A table or features need no such bias."""
        return bool(self.replayed and self.rank_one and not self.linear)


class Factors(NamedTuple):
    """f = difference·zeta and Aₙ = zeta·slopeᵀ, as in Q-learning with ζ held fixed."""

    zeta: Vector
    difference: jax.Array
    slope: Vector


class Outcome(NamedTuple):
    """In a table, f has the one entry D = cost + onward(θ, visits, successor) − θ[entry].

    `onward` is the same function at every step, so samples can be counted and used again. It may
    pass over the entries that have no `visits`, [d]. If the problem is `undiscounted`,
    the mean of f can have many roots.
    """

    entry: jax.Array
    cost: jax.Array
    successor: jax.Array
    onward: Onward
    successors: int
    undiscounted: Scalar


class Batch(NamedTuple):
    """B transitions, with f = ζᵀD/B and Aₙ = ζᵀ·carried(slopes)/B.

    Attributes:
        zeta: each one's ζ, as a row.
        differences: D, [B], with whatever each takes from later ones.
        slopes: computes each one's own ∇D, as a row.
        carried: adds to each entry of an array [B, ...] what it takes from later ones.
    """

    zeta: Gradients
    differences: jax.Array
    slopes: Callable[[], Gradients]
    carried: Callable[[jax.Array], jax.Array]


@dataclasses.dataclass(frozen=True)
class Sample:
    """What a rule is given at each step: the update direction f(θ, Φ), and its Jacobian Aₙ in θ.

    Here Φ is the step's random sample, which in Q-learning is a transition. Most rules read only
    `f`. What a rule does not use is never computed.

    Attributes:
        point: the present θ, as the run holds it.
        vector: f(θ, Φ), as a sum of sparse pieces.
        function: θ ↦ f(θ, Φ) for automatic differentiation; None where `factors` say it all.
        factors: computes f and Aₙ in rank-one form, if they have one: at the present θ, or for the
            same Φ at the θ that it is given.
        visits: for a table and one transition, the visits to the entry that moves, this one
            included; or to every entry, [d], where f moves several.
        outcome: where `Traits.transitions` is known, what the sample consists of.
        batch: its transitions one by one, if there are several.
    """

    point: Point
    vector: Vector
    function: Callable[[jax.Array], jax.Array] | None = None
    factors: Callable[..., Factors] | None = None
    visits: jax.Array | None = None
    outcome: Outcome | None = None
    batch: Batch | None = None

    @property
    def theta(self) -> Tree:
        """The present θ: [d], or a network's pytree for a rule that claims "pytree"."""
        return bare(self.point)

    @property
    def f(self) -> Tree:
        """f(θ, Φ), in the form that `theta` has."""
        return self.shaped(self.vector)

    def shaped(self, vector: Vector) -> Tree:
        """A vector in the form that `theta` has."""
        if isinstance(self.point, Weights):
            return vector.add_to(zeros_like(self.point)).tree
        return vector.to_array(self.point.size)

    def as_batch(self) -> Batch:
        """`batch`, or else a batch of one, for a rule that has made sure of `Traits.rank_one`."""
        if self.batch is not None:
            return self.batch

        def row(read: Callable[[Factors], Vector]) -> Gradients:
            one = row_of(lambda: (read(self.rank_one()), None), self.point)[0]
            return jax.tree.map(lambda x: x[None], one)

        zeta, difference = row(lambda factors: factors.zeta), self.rank_one().difference
        return Batch(zeta, difference[None], lambda: row(lambda x: x.slope), lambda x: x)

    def jacobian(self) -> jax.Array:
        """Aₙ = ∂f/∂θ, [d, d]."""
        if self.function is not None:
            return jax.jacfwd(self.function)(flat(self.point))
        zeta, _, slope = self.rank_one()
        return jnp.outer(zeta.to_array(self.point.size), slope.to_array(self.point.size))

    def jvp(self, v: jax.Array) -> jax.Array:
        """Aₙv, [d], without forming Aₙ."""
        return self.along(v).to_array(v.size)

    def along(self, v: jax.Array) -> Vector:
        """Aₙv, as sparse as ζ."""
        if self.function is not None:
            return Vector.of(jax.jvp(self.function, (flat(self.point),), (v,))[1])
        zeta, _, slope = self.rank_one()
        return zeta * slope.dot(v)

    def vjp(self, w: jax.Array) -> jax.Array:
        """Aₙᵀw, [d], without forming Aₙ."""
        if self.function is not None:
            return jax.vjp(self.function, flat(self.point))[1](w)[0]
        zeta, _, slope = self.rank_one()
        return (slope * zeta.dot(w)).to_array(w.size)

    def rank_one(self, theta: jax.Array | None = None) -> Factors:
        """`factors`, for a rule that has made sure of `Traits.rank_one`."""
        assert self.factors is not None
        return self.factors(theta)
