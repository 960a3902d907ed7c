"""The long-run share of a model's steps at each pair under a policy, with no dense matrix."""

from __future__ import annotations

import jax
import jax.numpy as jnp
import numpy as np

from jaxq.core.checks import MAX_STEPS
from jaxq.core.pytree import compiled_call, namespace
from jaxq.core.types import Array
from jaxq.mdps import MDP
from jaxq.qlearning.policies.base import Policy, has_memory

_MOST_STEPS = 10**6

_Carry = tuple[jax.Array, jax.Array, jax.Array]


def occupancy(policy: Policy, mdp: MDP, theta: Array, table: Array) -> Array:
    """π(x, u) at θ [..., d], whose Q is `table`: both [..., S, A]. It counts restarts."""
    if has_memory(policy):
        raise ValueError(
            f"Under {type(policy).__name__} the share of visits to each pair does not follow from "
            "θ, so the offset from relative values to Q cannot be computed. Use "
            'result.q_values, or pass offset=result.final["offset"].'
        )
    thetas, tables = theta.reshape(-1, theta.shape[-1]), table.reshape(-1, *mdp.allowed.shape)
    if is_one := "oblivious" in policy.claims:
        thetas, tables = thetas[:1], tables[:1]
    laws: Array
    if namespace(policy, mdp, theta) is np:
        with jax.enable_x64(True), jax.core.eval_context():
            laws = np.asarray(compiled_call(_at_each, policy, mdp, thetas, tables))
    else:
        laws = _at_each(*jax.lax.stop_gradient((policy, mdp, thetas, tables)))
    return laws[0] if is_one else laws.reshape(table.shape)


def _at_each(policy: Policy, mdp: MDP, thetas: Array, tables: Array) -> jax.Array:
    allowed = jnp.asarray(mdp.allowed)

    def at(given: tuple[jax.Array, jax.Array]) -> jax.Array:
        def law(values: jax.Array, allowed: jax.Array, x: jax.Array) -> jax.Array:
            context = {"observation": x, "theta": given[0], "n": jnp.int32(MAX_STEPS)}
            return jnp.asarray(policy.probabilities(values, allowed, **context), float)

        return _stationary(mdp, jax.vmap(law)(given[1], allowed, jnp.arange(len(allowed))))

    return jax.lax.map(at, (jnp.asarray(thetas, float), jnp.asarray(tables, float)))


def _stationary(mdp: MDP, acting: jax.Array) -> jax.Array:
    initial, tiny = jnp.asarray(mdp.initial, float), jnp.finfo(acting.dtype).eps
    moves = acting[..., None] * jnp.where(mdp.terminal, 0, mdp.probabilities)

    def onward(law: jax.Array) -> jax.Array:
        return jnp.zeros_like(law).at[mdp.next_states].add(law[:, None, None] * moves)

    def age(carry: _Carry) -> _Carry:
        """Under a time limit each restart is a renewal, so the law is that of one episode."""
        n, total, alive = carry
        return n + 1, total + alive, onward(alive)

    def mix(carry: _Carry) -> _Carry:
        """The chain stays put half the time, which leaves it its law and takes away any period."""
        n, law, _ = carry
        moved = onward(law)
        change = (moved + (law.sum() - moved.sum()) * initial - law) / 2
        return n + 1, law + change, change

    def goes_on(carry: _Carry) -> jax.Array:
        return (carry[0] < limit) & (abs(carry[2]).sum() > 4 * tiny)

    limit, step, start = mdp.time_limit, age, 0 * initial
    if limit is None:
        limit, step, start = _MOST_STEPS, mix, initial
    law = jax.lax.while_loop(goes_on, step, (jnp.int32(0), start, initial))[1]
    return law[:, None] * acting / law.sum()
