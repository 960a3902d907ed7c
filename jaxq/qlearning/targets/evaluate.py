"""The value of a given policy, learned from any behaviour."""

from __future__ import annotations

from collections.abc import Callable
from typing import Self

import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import ArrayLike

from jaxq import mdps
from jaxq.core import checks
from jaxq.core.part import check_shape
from jaxq.core.pytree import Function, is_traced, namespace
from jaxq.core.types import Floats, Tree
from jaxq.mdps.model import labels_of
from jaxq.qlearning.functions.base import QFunction
from jaxq.qlearning.reader import Reader
from jaxq.qlearning.sources.environment import Environment, Transition
from jaxq.qlearning.targets.base import Target, Terms


class Evaluate(Target, trusted=True):
    """A target that learns the Q of a given policy π, and not the optimal Q.

    The temporal difference is D = c + γ·Σ π(u′ | x′)Q(x′, u′) − Q(x, u), and in a table the limit
    is π's Q. A result's error is the distance to that.

    The training policy may be any other. With `GQ` this is gradient TD, in `Traces` it is TD(λ),
    and with `Zap` it is LSTD (Sutton and Barto 2018).

    The trace has no importance weights. Where the training policy is far from π, give `Traces`
    `cut=True`.

    Args:
        policy: an action for each state, [S]; chances, [S, A]; or a JAX function from an
            observation to an action, or to chances [A].
    """

    claims = frozenset({"piecewise linear", "contraction", "averaging", "separable"})
    values_a_policy = True

    policy: Tree

    def __init__(self, policy: ArrayLike | Callable[[Tree], jax.Array]) -> None:
        if callable(policy):
            self.policy = Function(policy)
        elif np.ndim(policy) == 2:
            self.policy = checks.probabilities("policy", policy)
        else:
            self.policy = checks.finite_array("policy", policy)

    def terms(self, q: Reader, t: Transition, memory: Tree) -> Terms:
        x = t.next_observation
        return Terms(q.difference(t, (self._law(x, q.family.shape[1]) * q.values(x)).sum()))

    def agreement(self, q: Reader, t: Transition) -> jax.Array:
        return self._law(t.observation, q.family.shape[1])[t.action]

    def bind(self, q: QFunction, environment: Environment, mdp: mdps.MDP | None) -> Self:
        law, (states, actions) = self.policy, q.shape
        if callable(law):
            if mdp is None:
                return self
            law = jax.vmap(lambda x: self._law(x, actions))(jnp.arange(states))
            law = checks.probabilities("policy", law)
        elif not states:
            raise ValueError(
                "Here the states cannot be listed, so give Evaluate a function from an "
                "observation to an action."
            )
        if law.shape not in ((states,), (states, actions)):
            raise ValueError(
                f"Evaluate's policy must have shape [{states}] for actions or {[states, actions]} "
                f"for chances, not {list(law.shape)}."
            )
        law = 1.0 * (law[:, None] == np.arange(actions)) if law.ndim == 1 else law
        if mdp is not None and not is_traced(law, mdp):
            law = _within_the_model(law, mdp)
        elif not is_traced(law) and not law.any(1).all():
            raise ValueError(f"Evaluate's actions must be whole numbers from 0 to {actions - 1}.")
        return self._replace(policy=namespace(law).asarray(law))

    def exact(self, mdp: mdps.MDP) -> Floats:
        values = mdps.evaluate_policy(mdp, np.asarray(self.policy, np.float64))
        onward = np.where(mdp.terminal | (mdp.probabilities == 0), 0, values[mdp.next_states])
        q_values = (mdp.probabilities * (mdp.costs + mdp.discount * onward)).sum(-1)
        return np.where(mdp.allowed, q_values, np.inf)

    def _law(self, observation: Tree, actions: int) -> jax.Array:
        if not callable(self.policy):
            return jnp.asarray(self.policy)[observation]
        law = jnp.asarray(self.policy(observation))
        law = jax.nn.one_hot(law, actions) if law.ndim == 0 else law
        check_shape(self, "policy's result", law, (actions,))
        return law


def _within_the_model(law: Floats, mdp: mdps.MDP) -> Floats:
    """What it says of a state where nothing more can happen does not matter."""
    is_over = ((mdp.terminal & (mdp.costs == 0)) | (mdp.probabilities == 0)).all(-1)
    is_over = (is_over | ~mdp.allowed).all(-1, keepdims=True)
    law = np.where(is_over, mdp.allowed / mdp.allowed.sum(1, keepdims=True), law)
    if not (has_one := law.any(1)).all():
        raise ValueError(
            f"Evaluate's action in {labels_of(mdp).state(has_one.argmin())} must be a whole number "
            f"from 0 to {mdp.num_actions - 1}."
        )
    if (wrong := (law > 0) & ~mdp.allowed).any():
        raise ValueError(
            f"Evaluate's policy takes {labels_of(mdp).pair(*np.argwhere(wrong)[0])}, which is "
            "forbidden or was never tried, so its value cannot be learned. Give it no weight."
        )
    return law
