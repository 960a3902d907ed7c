"""Stochastic approximation for any problem: find θ with E[f(θ, Φ)] = 0."""

from __future__ import annotations

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np

from jaxq.core import checks
from jaxq.core.options import with_usual_options
from jaxq.core.part import is_trusted
from jaxq.core.pytree import Function, is_traced
from jaxq.core.randomness import subkey
from jaxq.core.types import Tree
from jaxq.sa.learner import Learner, abstract_key, shape_of, shared_options
from jaxq.sa.rules.base import Rule
from jaxq.sa.rules.zap import Zap
from jaxq.sa.sample import Sample, Traits
from jaxq.sa.state import State
from jaxq.sa.vector import Vector


class RootFinder(Learner):
    """The learner that `root_finding` builds. `step` returns the state and the sample Φₙ."""

    f: Function
    sampler: Function
    sample0: Tree

    @with_usual_options
    def init(self, key: jax.Array) -> State:
        first = self.sample0(subkey(key, 1)) if callable(self.sample0) else self.sample0
        if first is not None:  # a chain keeps its types, so a start of 0 must become 0.0
            kinds = jax.eval_shape(self.sampler, first, key)
            first = jax.tree.map(lambda x, kind: jnp.asarray(x, kind.dtype), first, kinds)
        return self.start(self.initial_theta(subkey(key, 0)), {"sample": first}, {})

    def draw(self, key: jax.Array) -> Tree:
        key = subkey(key, 0)
        return self.sampler(key) if self.sample0 is None else key

    def advance(self, state: State, noise: Tree) -> tuple[State, Tree]:
        markov = self.sample0 is not None
        phi = self.sampler(state.source["sample"], noise) if markov else noise

        def f(theta: jax.Array) -> jax.Array:
            return jnp.asarray(self.f(theta, phi), float)

        sample = Sample(state.theta, Vector.of(f(state.theta)), f)
        state = state._replace(steps=state.steps + 1, source={"sample": phi if markov else None})
        return self.moved(state, sample, state.steps, lambda change: change), phi

    def __repr__(self) -> str:
        return f"root_finding({self.f}, rule={self.rule})"


@with_usual_options
def root_finding(
    f: Callable[[jax.Array, Tree], jax.Array],
    sampler: Callable[..., Tree],
    theta0: Tree,
    *,
    rule: Rule | None = None,
    sample0: Tree = None,
    average_from: int | None = None,
    diverged_above: float | None = None,
) -> RootFinder:
    """Build a learner that solves E[f(θ, sample)] = 0 for θ, from a stream of random samples.

    This is stochastic approximation (Meyn 2023, section 2.2). The learner goes to `run`, `sweep`
    and `theory.estimate`, as one from `q_learning` does.

    Zap and Zap Zero differentiate each sample of f, so they cannot see a jump. They refuse an f
    that is a step function of θ, but one with both jumps and slopes gets the wrong Jacobian. Like
    Newton's method they can overshoot where f is nearly flat: start nearer, or take a smaller step.

    Args:
        f: `f(theta, sample)`, from [d] to [d], written in JAX.
        sampler: `sampler(key)` draws an independent sample, any pytree. With `sample0` it is
            `sampler(previous, key)`, one move of a Markov chain.
        theta0: the start, as a [d] array or a function of a key.
        rule: how each value of f moves θ. The default is `Zap()`, which also finds a root that
            plain steps θ += αf would move away from.
        sample0: the chain's first state, or a function of a key that gives it.
        average_from: also keep the mean of θ over the steps after this one, which is Polyak–Ruppert
            averaging. It is off by default.
        diverged_above: a run whose largest |θ| ends above this is marked diverged. The default is
            10⁸ times the larger of 1 and the largest |θ₀|.
    """
    for name, function in (("f", f), ("sampler", sampler)):
        if not callable(function):
            raise TypeError(f"{name} must be a function, not {type(function).__name__}.")
    rule = Zap() if rule is None else rule
    checks.instance("rule", rule, Rule, "a rule such as jaxq.Zap()")
    if rule.score_decay is not None:
        raise ValueError("Zap's score= is only for Q-learning with a Gibbs policy. Leave it out.")
    options = shared_options(theta0, average_from, diverged_above)
    shape = () if theta0 is None else shape_of(options["theta0"])
    if len(shape) != 1 or shape == (0,):
        raise ValueError(f"theta0 must have shape [d], not {list(shape)}; write a number as [x].")

    if isinstance(sample0, list) and all(np.isscalar(x) for x in jax.tree.leaves(sample0)):
        sample0 = np.asarray(sample0)
    theta, phi = jax.ShapeDtypeStruct(shape, jnp.result_type(float)), _sample_type(sampler, sample0)
    value = jax.eval_shape(lambda *args: jnp.asarray(f(*args)), theta, phi)
    if value.shape != shape:
        raise ValueError(f"f must return θ's shape {list(shape)}, but gave {list(value.shape)}.")
    rule = rule.bind(Traits(shape[0]))
    gain = None if is_traced(rule) else rule.limiting_gain()
    if gain and gain.newton and _is_flat(f, theta, phi):
        raise ValueError(
            "f's derivative in θ is zero everywhere, as a step function's is, so "
            f"{type(rule).__name__} could never move θ. Smooth f, or use rule=jaxq.RobbinsMonro()."
        )
    learner = RootFinder(
        rule=rule,
        f=Function(f),
        sampler=Function(sampler),
        sample0=Function(sample0) if callable(sample0) else sample0,
        **options,
    )
    if not is_trusted(rule):
        learner.try_a_step()
    return learner


def _sample_type(sampler: Callable[..., Tree], sample0: Tree) -> Tree:
    """The shapes and types of a sample, which a chain's first state must share."""
    key = abstract_key()
    if sample0 is None:
        return jax.eval_shape(sampler, key)
    first = jax.eval_shape(sample0 if callable(sample0) else lambda key: sample0, key)
    following = jax.eval_shape(sampler, first, key)
    before, after = (jax.tree.map(lambda x: list(x.shape), phi) for phi in (first, following))
    if before != after:
        raise ValueError(
            f"sampler(previous, key) must return a sample shaped like sample0, {before}, but "
            f"gave {after}."
        )
    return following


def _is_flat(f: Callable[..., Tree], theta: Tree, phi: Tree) -> bool:
    """Whether no computation leads from a change of θ to the change of f."""

    def change(v: jax.Array, theta: jax.Array, phi: Tree) -> jax.Array:
        return jax.jvp(lambda at: jnp.asarray(f(at, phi), float), (theta,), (v,))[1]

    jaxpr = jax.make_jaxpr(change)(theta, theta, phi).jaxpr
    reached = {id(jaxpr.invars[0])}
    for equation in jaxpr.eqns:
        if not reached.isdisjoint(map(id, equation.invars)):
            reached.update(map(id, equation.outvars))
    return id(jaxpr.outvars[0]) not in reached
