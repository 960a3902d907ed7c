"""The code of a function class, a policy or a schedule, evaluated and differentiated in float64.

The switch to float64 is local to each call and thread, so the user's setting is left alone.
"""

from __future__ import annotations

import contextlib
from collections.abc import Callable, Iterator

import jax
import jax.numpy as jnp
import numpy as np

from jaxq.core.checks import MAX_STEPS
from jaxq.core.options import with_usual_options
from jaxq.core.part import is_trusted
from jaxq.core.pytree import compiled_call
from jaxq.core.types import Flags, Floats, Tree
from jaxq.engine.identity import of_behaviour
from jaxq.qlearning import Policy, QFunction
from jaxq.qlearning.functions.ensemble import Ensemble
from jaxq.qlearning.learner import QLearner
from jaxq.sa import RobbinsMonro, Schedule
from jaxq.sa.learner import abstract_key

Caller = Callable[..., Tree]


@contextlib.contextmanager
def float64() -> Iterator[None]:
    """JAX computes at once, even while it is tracing the caller."""
    with jax.enable_x64(True), jax.core.eval_context():
        yield


@with_usual_options
def caller(learner: QLearner) -> Caller:
    """What compiles a function of this learner's parts, calls it, and gives NumPy arrays.

    A user's part may read a global, which JAX would take to be as it was when first compiled. So
    compilations are kept by what the parts do now.
    """
    behaviour = None
    if not is_trusted(learner.q, learner.policy, learner.target):
        bare = learner.for_stepping()._replace(rule=RobbinsMonro(0.0), actors=None)
        traced = jax.make_jaxpr(lambda own, key: own.step(own.init(key), key))(bare, abstract_key())
        behaviour = of_behaviour([(traced.jaxpr, traced.consts)])

    def call(function: Callable[..., Tree], *args: Tree) -> Tree:
        with float64():
            return jax.tree.map(np.asarray, compiled_call(function, *args, version=behaviour))

    return call


def widened(tree: Tree) -> Tree:
    """The pytree with NumPy leaves, its floats as float64."""
    arrays = jax.tree.map(np.asarray, tree)
    return jax.tree.map(lambda x: x.astype(np.float64) if x.dtype.kind == "f" else x, arrays)


def schedule_values(schedule: Schedule, steps: Floats) -> jax.Array:
    """A schedule at each of these steps."""
    return jax.vmap(lambda n: jnp.asarray(schedule(n), float))(jnp.round(steps).astype(jnp.int64))


def _rows(q: QFunction, theta: jax.Array, state: jax.Array) -> jax.Array:
    members = map(q.member, range(q.count)) if isinstance(q, Ensemble) else [q]
    return jnp.stack([member.values(theta, state) for member in members], -1)


def tables(q: QFunction, theta: jax.Array) -> tuple[jax.Array, jax.Array]:
    """Each estimate of Q, [S, A, E], and its gradient [S, A, E, d]."""
    return jax.vmap(lambda x: (_rows(q, theta, x), jax.jacrev(_rows, 1)(q, theta, x)))(
        jnp.arange(q.shape[0])
    )


def curvature(q: QFunction, theta: jax.Array, weights: jax.Array) -> jax.Array:
    """Σ weights·∇²Q for `weights` [S, A, E], [d, d]."""

    def total(theta: jax.Array) -> jax.Array:
        return (
            weights * jax.vmap(_rows, (None, None, 0))(q, theta, jnp.arange(len(weights)))
        ).sum()

    def row(index: jax.Array) -> jax.Array:
        return jax.jvp(jax.grad(total), (theta,), (jax.nn.one_hot(index, theta.size),))[1]

    return jax.lax.map(row, jnp.arange(theta.size))  # row by row, to bound the memory


def _law(policy: Policy, values: Tree, theta: Tree, allowed: Tree, x: Tree, n: Tree) -> jax.Array:
    law = policy.probabilities(values, allowed, observation=x, theta=theta, n=jnp.asarray(n))
    return jnp.asarray(law, float)


def _in_each_state(function: Callable[..., Tree]) -> Callable[..., Tree]:
    def call(
        policy: Policy, table: Floats, theta: Floats, allowed: Flags, n: int = MAX_STEPS
    ) -> Tree:
        mapped = jax.vmap(function, (None, 0, None, 0, 0, None))
        return mapped(policy, table, theta, allowed, jnp.arange(len(table)), n)

    return call


policy_table = _in_each_state(_law)
"""φ(u | x), [S, A], by default at the last step that a run can take."""

policy_derivatives = _in_each_state(jax.jacrev(_law, (1, 2)))
"""∂φ/∂Q(x, ·) [S, A, A], and ∂φ/∂θ at fixed Q [S, A, d]."""


def explorations(policy: Policy) -> jax.Array | None:
    """ε at the first step, half way and at the last step; None if the policy has none."""
    found = [policy.exploration(jnp.int64(n)) for n in (1, MAX_STEPS // 2, MAX_STEPS)]
    return None if found[0] is None else jnp.array(found, float)
