"""A learned greedy policy, and what it earns when it is played."""

from __future__ import annotations

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from jaxq.core import checks, randomness
from jaxq.core.options import with_usual_options
from jaxq.core.pytree import is_traced, namespace
from jaxq.core.types import Array, Key, Scalar, Tree
from jaxq.qlearning.functions.base import QFunction
from jaxq.qlearning.learner import QLearner
from jaxq.qlearning.sources.environment import Environment, Position
from jaxq.qlearning.sources.rows import Rows

_Carry = tuple[Position, jax.Array, jax.Array, jax.Array]
_THETAS_AT_ONCE = 64  # so that memory does not grow with a sweep


@with_usual_options
def greedy_returns(
    learner: QLearner,
    theta: ArrayLike,
    *,
    episodes: int = 100,
    max_steps: int = 10_000,
    discounted: bool = False,
    seed: int = 0,
) -> Array:
    """Play fresh episodes with the greedy policy of θ, and return the total of each.

    `theta` is [..., d], and the answer is [..., episodes]. The totals are rewards if the problem
    was given in rewards, and NaN where θ is not finite. Every θ meets the same random numbers. It
    works under `jit`, and so in a `Record`.

    Args:
        learner: from `q_learning`, on a simulator or a finite MDP.
        theta: such as `result.theta`.
        max_steps: an episode that has not ended by then counts what it has so far.
        discounted: weigh step k = 0, 1, … by γᵏ.
    """
    checks.instance("learner", learner, QLearner, "from jaxq.q_learning")
    episodes, max_steps = checks.count("episodes", episodes), checks.count("max_steps", max_steps)
    theta, d = jnp.asarray(theta, float), learner.q.dimension
    if theta.shape[-1:] != (d,):
        raise ValueError(f"theta must have shape [..., {d}], not {list(theta.shape)}.")
    if isinstance(environment := learner.environment, Rows):
        raise TypeError(
            "A log cannot be played. To value a policy on the model counted from it, use "
            "jaxq.mdps.evaluate_policy(log.model(), policy)."
        )
    keys = jax.random.split(jax.random.key(checks.count("seed", seed, 0)), episodes)
    discount = environment.discount if discounted else 1.0
    costs = _play(environment, learner.q, theta.reshape(-1, d), keys, discount, max_steps)
    totals = (0 - costs if environment.rewards else costs).reshape(*theta.shape[:-1], episodes)
    return namespace(totals).asarray(totals)


@jax.jit
def _play(
    env: Environment, q: QFunction, thetas: Array, keys: Key, discount: Scalar, limit: int
) -> jax.Array:
    def episode(theta: jax.Array, key: jax.Array) -> jax.Array:
        def goes_on(carry: _Carry) -> jax.Array:
            position, n, _, _ = carry
            return (n < limit) & ((n == 0) | jnp.logical_not(position.restarted))

        def step(carry: _Carry) -> _Carry:
            position, n, weight, total = carry
            seen, own = position.observation, jax.random.fold_in(key, n + 1)
            action = jax.lax.argmin(env.mask(seen, q.values(theta, seen)), 0, jnp.int32)
            position, t = env.move(position, action, env.draw(own, randomness.words(own, 0)[0]))
            return position, n + 1, weight * discount, total + weight * t.cost

        start = env.init(jax.random.fold_in(key, 0)), jnp.int32(0), jnp.ones(()), jnp.zeros(())
        total = jax.lax.while_loop(goes_on, step, start)[-1]
        return jnp.where(jnp.isfinite(theta).all(), total, jnp.nan)

    def play_all(theta: jax.Array) -> jax.Array:
        return jax.vmap(episode, (None, 0))(theta, keys)

    return jax.lax.map(play_all, thetas, batch_size=_THETAS_AT_ONCE)


@with_usual_options
def greedy_policy(learner: QLearner, theta: ArrayLike) -> Callable[[Tree], Tree]:
    """Turn a learned θ [d] into a function that gives the best action for an observation.

    For a simulator, the function takes the state before `observe` is applied. For a finite MDP it
    takes a state's index or name, and for a log a state as the log writes it.

    It returns the action with the least Q, and the first of any that tie. That is a Python int, or
    for a log the action as the log writes it. Under `jit` or `vmap` it is a JAX integer.
    """
    checks.instance("learner", learner, QLearner, "from jaxq.q_learning")
    theta, source, q = checks.finite_array("theta", theta), learner.environment, learner.q
    if np.shape(theta) != (q.dimension,):
        raise ValueError(
            f"theta must have shape [{q.dimension}], not {list(np.shape(theta))}. For one run of a "
            "result, pass result.theta[0]."
        )
    names, states = getattr(learner.mdp, "state_names", None) or (), q.shape[0]
    best = jax.jit(lambda x: jnp.argmin(source.mask(x, q.values(jnp.asarray(theta, float), x))))

    @with_usual_options
    def choose(observation: Tree) -> Tree:
        x = source.seen(observation)
        if isinstance(x, str):
            if x not in names:
                raise ValueError(f"No state is named {x!r}.")
            x = names.index(x)
        if states and not is_traced(x):
            x = checks.count("The state", x, 0, states - 1)
        action = best(x)
        return action if is_traced(action) else source.taken(int(action))

    return choose
