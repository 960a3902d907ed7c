"""Q as a target reads it. Every read is noted, so that the gradient of D is as sparse as they."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable, Iterator
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp

from jaxq.core.types import Array, Scalar, Tree
from jaxq.qlearning.functions.base import QFunction
from jaxq.qlearning.functions.ensemble import Ensemble
from jaxq.qlearning.sources.environment import Environment, Transition
from jaxq.sa.vector import Vector
from jaxq.sa.weights import Point, flat

Reduction = Callable[[jax.Array, jax.Array], jax.Array]


def least(q_values: jax.Array, allowed: jax.Array) -> jax.Array:
    """min Q(x, ·) over the allowed actions."""
    return jnp.where(allowed, q_values, jnp.inf).min()


class Read(NamedTuple):
    """A number or a row of Q, and the gradient in θ of any weighted sum of it."""

    value: Array
    pullback: Callable[[jax.Array], Vector]


@dataclasses.dataclass(frozen=True)
class Reader:
    """What a target is given to read Q with, at the present θ.

    It notes each value that is read, so that the derivative in θ stays sparse. For that reason,
    call its methods outside any `vmap`, `cond` or `scan` of your own.

    Where a target keeps several estimates, it reads the one that moves at this step.
    """

    family: QFunction
    environment: Environment
    point: Point
    estimate: Tree = None
    reads: list[Read] = dataclasses.field(default_factory=list)
    replay: Iterator[jax.Array] | None = None
    held: bool = False
    lags: bool = True

    @property
    def discount(self) -> Scalar:
        """γ."""
        return self.environment.discount

    def allowed(self, observation: Tree) -> jax.Array:
        """Which actions may be taken at x, bool [A]."""
        return self.environment.allowed(observation)

    def value(self, observation: Tree, action: Array) -> jax.Array:
        """Q(x, u)."""
        return self._read(lambda: _single(*self.q.evaluate(self.point, observation, action)))

    def values(self, observation: Tree) -> jax.Array:
        """Q(x, ·), [A]. The entries of forbidden actions are finite and mean nothing."""
        q, theta = self.q, self.point
        return self._read(
            lambda: Read(q.values(theta, observation), lambda w: q.pullback(theta, observation, w))
        )

    def best(self, observation: Tree) -> jax.Array:
        """The first action with the least Q at x."""
        return jax.lax.argmin(self._masked(observation), 0, jnp.int32)

    def greedy(self, observation: Tree) -> jax.Array:
        """Which actions have the least Q at x, bool [A]."""
        values = self._masked(observation)
        return values <= values.min()

    def reduce(self, function: Reduction, observation: Tree) -> jax.Array:
        """`function(Q(x, ·), allowed)`."""
        if function is not least:
            return function(self.values(observation), self.allowed(observation))

        def read() -> Read:  # one gradient in place of A, and at a tie that of the first action
            values = self._masked(observation)
            best = jax.lax.argmin(values, 0, jnp.int32)
            value, gradient = self.q.evaluate(self.point, observation, best)
            # The first is cheaper, and only a network is differentiated through this value.
            return _single(values.min() if self.q.traits(None).linear else value, gradient)

        return self._read(read)

    def mean(self, weights: Tree, features: Vector | None = None) -> jax.Array:
        """Σ weights(x, u)·Q(x, u) for `weights` [S, A]. A run needs only their sum of ψ."""
        if features is not None:
            return self._read(lambda: _single(features.dot(self.point), features))
        return self._read(lambda: _single(*self._total(weights)))

    def difference(self, t: Transition, following: Scalar) -> jax.Array:
        """D = c + γ·following − Q(x, u), where a terminal transition has no `following`."""
        weight = jnp.where(t.terminal, 0, self.discount)
        return following * weight - self.value(t.observation, t.action) + t.cost

    def other(self, places: int = 1) -> Self:
        """The estimate that is this many places on from the one that moves, round the circle."""
        assert isinstance(self.family, Ensemble), "The target must set `estimates` above 1."
        return dataclasses.replace(self, estimate=(self.estimate + places) % self.family.count)

    def lagged(self, theta: jax.Array) -> Self:
        """Q at an earlier θ, which no step differentiates. To the theory it is the present θ."""
        return dataclasses.replace(self, point=theta, held=True) if self.lags else self

    @property
    def q(self) -> QFunction:
        family = self.family
        return family.member(self.estimate) if isinstance(family, Ensemble) else family

    def gradient(self, function: Callable[[Self], jax.Array]) -> Vector:
        """∇θ of a number that `function` has already computed from this reader."""
        weights = jax.grad(lambda given: function(dataclasses.replace(self, replay=iter(given))))(
            [read.value for read in self.reads]
        )
        parts = [read.pullback(weight) for read, weight in zip(self.reads, weights, strict=True)]
        return sum(parts[1:], parts[0])

    def gradient_of(self, function: Callable[[Self], jax.Array]) -> Vector:
        """The same, for a reader that has read nothing yet."""
        function(self)
        return self.gradient(function)

    def direction(self, t: Transition) -> Vector:
        """∇Q(x, u), of the estimate that moves."""
        return self.q.evaluate(self.point, t.observation, t.action)[1]

    def _total(self, weights: Array) -> tuple[jax.Array, Vector]:
        total = jax.value_and_grad(lambda at: (weights * self.family.table(at)).sum())
        value, gradient = total(flat(self.point))
        return value, Vector.of(gradient)

    def _masked(self, observation: Tree) -> jax.Array:
        return self.environment.mask(observation, self.q.values(self.point, observation))

    def _read(self, compute: Callable[[], Read]) -> jax.Array:
        if self.held:
            return jnp.asarray(compute().value)
        if self.replay is not None:
            return next(self.replay)
        self.reads.append(compute())
        return jnp.asarray(self.reads[-1].value)


@dataclasses.dataclass(frozen=True)
class TableReader(Reader):
    """As the theory reads a table: with `chosen` [S, A], those weights stand for its arg min."""

    chosen: Tree = None
    notes: dict[str, Tree] = dataclasses.field(default_factory=dict)

    def reduce(self, function: Reduction, observation: Tree) -> jax.Array:
        if self.chosen is None:
            return super().reduce(function, observation)
        values, weights = self.values(observation), self._chosen(observation)
        if function is least:
            return weights @ values
        # An affine piece is known from one point in it: here, a row with the chosen arg min.
        probes, allowed = 1 - jnp.eye(len(values)), self.allowed(observation)
        levels, slopes = jax.vmap(jax.value_and_grad(function), (0, None))(probes, allowed)
        return weights @ (levels + (slopes * (values - probes)).sum(1))

    def best(self, observation: Tree) -> jax.Array:
        if self.chosen is None:
            return super().best(observation)
        return self._chosen(observation).argmax()

    def mean(self, weights: Array, features: Vector | None = None) -> jax.Array:
        def read() -> Read:
            (value, gradient), means = self._total(weights), self.notes.setdefault("means", [])
            place = jnp.asarray(self.family.dimension + len(means))
            means.append(gradient.pieces[0].value)
            return Read(value, lambda weight: Vector.sparse(place, weight))

        return self._read(read)

    def lagged(self, theta: jax.Array) -> Self:
        return super().lagged(self.point)

    def _chosen(self, observation: Tree) -> jax.Array:
        self.notes["held"] = 0.0
        return self.chosen[observation]


def _single(value: Array, gradient: Vector) -> Read:
    return Read(value, lambda weight: gradient * weight)
