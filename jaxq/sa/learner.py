"""What every learner shares: a starting point, a rule that moves θ, and averaging."""

from __future__ import annotations

from collections.abc import Callable
from typing import Self

import jax
import jax.numpy as jnp
import numpy as np

from jaxq.core import checks
from jaxq.core.options import with_usual_options
from jaxq.core.pytree import Function, Node, is_traced
from jaxq.core.types import Array, Json, Key, Scalar, Tree
from jaxq.sa.averaging import Average, RecentAverage, Sum
from jaxq.sa.rules.base import Rule, change_by
from jaxq.sa.sample import Sample
from jaxq.sa.state import Owned, State
from jaxq.sa.vector import Vector
from jaxq.sa.weights import Point, bare, flat, zeros_like

Start = Array | Function | None
Observer = Callable[..., Array | None]

_FINEST = 40  # roundings of θ. On tables, errors were seen to grow from about 30
_ROUNDED = (
    "By the end of this run the steps were so small that rounding biases θ. Give the rule "
    "compensated=True, or leave the rule out: the default is compensated."
)


class Learner(Node):
    """A stochastic approximation algorithm, as the pure functions `init` and `step`.

    `step` is `draw` and then `advance`, so that a step can also be taken with chosen randomness.
    """

    rule: Rule
    theta0: Start
    average_from: Array | None
    diverged_above: Scalar | None

    def init(self, key: jax.Array) -> State:
        """The state before the first step."""
        raise NotImplementedError

    def draw(self, key: Key) -> Tree:
        """All the randomness of one step."""
        raise NotImplementedError

    def advance(self, state: State, noise: Tree) -> tuple[State, Tree]:
        """One step, given its randomness."""
        raise NotImplementedError

    @with_usual_options
    def step(self, state: State, key: Key) -> tuple[State, Tree]:
        """One step: the next state, and the sample that produced it."""
        return self.advance(state, self.draw(key))

    split_step = step  # by this the engine tells that a subclass has not replaced `step`

    @property
    def stride(self) -> int:
        """By how much one call of `step` raises `state.steps`."""
        return 1

    def at_step(self, state: State, steps: jax.Array | None) -> State:
        """The state with another step count. The engine keeps one count for all its runs."""
        return state._replace(steps=steps)

    def check_precision(self) -> None:
        """Refuse, before a run, numbers that JAX's present precision cannot hold."""

    def labels(self) -> dict[str, Json]:
        """Plain facts for a result's table, plots and file."""
        return {"learner": repr(self)}

    def report(self, state: State) -> dict[str, Tree]:
        """What a result keeps of a run's last state."""
        kept = {"theta": state.theta, "diverged": ~(self.size(state.theta) <= state.limit)}
        return kept if state.average is None else kept | {"theta_average": state.theta_average}

    def faults(self, state: State) -> dict[str, jax.Array]:
        """Warnings, each with whether a run's last state calls for it."""
        faults = self.rule.faults(state.rule)
        drifts = state.iterate.residue is None and not self.rule.corrects_rounding
        if drifts and (gain := self.rule.limiting_gain()):
            visits = state.memory["visits"].max() if gain.per_visit else state.steps
            share = gain.step_size(jnp.maximum(visits, 1)) * self.step_scale()  # type: ignore[operator]
            faults |= {_ROUNDED: (share > 0) & (share < _FINEST * jnp.finfo(state.limit.dtype).eps)}
        return faults

    def step_scale(self) -> Scalar:
        """About how far a step of size 1 moves θ, as a share of θ."""
        return 1.0

    def observers(self) -> dict[str, Callable[[], Observer]]:
        """What can be recorded by name. Each entry builds a function of (learner, state)."""
        if self.average_from is None:
            return {"theta": lambda: _theta}
        return {"theta": lambda: _theta, "theta_average": lambda: _theta_average}

    def for_stepping(self) -> Self:
        """The learner without what `step` never reads, so that changing that compiles nothing."""
        return self._replace(theta0=None)

    def try_a_step(self) -> None:
        """Trace one step, so that a part which does not fit is refused before any run."""
        jax.eval_shape(lambda key: self.step(self.init(key), key), abstract_key())

    def size(self, theta: jax.Array) -> jax.Array:
        return jnp.max(jnp.abs(theta))

    def default_limit(self, theta: jax.Array) -> jax.Array:
        return 1e8 * jnp.maximum(1, jnp.max(jnp.abs(theta)))

    def initial_theta(self, key: jax.Array) -> jax.Array:
        return jnp.asarray(self.theta0(key) if callable(self.theta0) else self.theta0, float)

    def start(self, point: Point, source: Owned, memory: Owned) -> State:
        theta, averaged = flat(point), self.average_from is not None
        # The average is rebuilt from the increments, so θ has to be their exact sum.
        residue = zeros_like(point) if self.rule.compensated or averaged else None
        limit = self.default_limit(theta) if self.diverged_above is None else self.diverged_above
        return State(
            steps=jnp.int32(0),
            iterate=Sum(point, residue),
            average=self.first_average(point),
            rule=self.rule.init(bare(point)),
            source=source,
            memory=memory,
            limit=jnp.minimum(jnp.asarray(limit, float), jnp.finfo(theta.dtype).max),
        )

    def first_average(self, point: Point) -> Average | RecentAverage | None:
        return None if self.average_from is None else Average.init(point, self.average_from)

    def moved(
        self, state: State, sample: Sample, n: jax.Array, taken: Callable[[Vector], Vector]
    ) -> State:
        """The state once the rule has its n-th sample. θ gains what is `taken` of its changes."""
        change, rule = change_by(self.rule, state.rule, sample, n)
        state = state._replace(rule=rule).plus(taken(change))
        if (revision := self.rule.revision(rule, sample, n)) is None:
            return state
        due, revised = revision

        def revise(iterate: Sum, average: Tree) -> tuple[Sum, Tree]:
            theta = flat(iterate.total)
            before = state._replace(iterate=iterate, average=average)
            after = before.plus(taken(Vector.of(revised(theta) - theta)))
            return after.iterate, after.average

        iterate, average = jax.lax.cond(
            due, revise, lambda *sums: sums, state.iterate, state.average
        )
        return state._replace(iterate=iterate, average=average)


def _theta(learner: Learner, state: State) -> jax.Array:
    return state.theta


def _theta_average(learner: Learner, state: State) -> jax.Array | None:
    return state.theta_average


def shared_options(
    theta0: Tree, average_from: Tree, diverged_above: Scalar | None
) -> dict[str, Tree]:
    """Check the arguments that every learner takes, and return them as its fields."""
    if callable(theta0):
        theta0 = Function(theta0)
    elif theta0 is not None:
        theta0 = checks.finite_array("theta0", theta0)
    if average_from is not None and not is_traced(average_from):
        average_from = np.int32(checks.count("average_from", average_from, 0))
    if diverged_above is not None:
        diverged_above = checks.number("diverged_above", diverged_above, 0, above=True)
    return {"theta0": theta0, "average_from": average_from, "diverged_above": diverged_above}


def abstract_key() -> Key:
    """A key's type, for learning a function's shapes without running it."""
    return jax.eval_shape(lambda: jax.random.key(0))


def shape_of(theta0: Array | Function) -> tuple[int, ...]:
    """The shape of a starting point given as an array or as a function of a key."""
    if callable(theta0):
        return jax.eval_shape(lambda key: jnp.asarray(theta0(key)), abstract_key()).shape
    return theta0.shape
