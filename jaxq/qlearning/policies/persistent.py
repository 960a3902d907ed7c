"""A policy that holds each exploring action for a while, and so gets further than a random walk."""

from __future__ import annotations

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import ArrayLike

from jaxq.core import checks, randomness
from jaxq.core.pytree import is_traced, namespace
from jaxq.core.types import Array, Tree
from jaxq.qlearning.policies.base import Policy
from jaxq.qlearning.step import Step

_SPELL = 500  # moves, after which an actor draws another manner even if its episode goes on


class Held(NamedTuple):
    """The actor's manner, the word that picks its exploring action, and the moves left of that."""

    manner: jax.Array
    word: jax.Array
    left: jax.Array


class Persistent(Policy, trusted=True):
    """A training policy that is greedy, but now and then holds a random action for some steps.

    At each greedy step it starts to explore with probability ε. It then repeats one allowed action
    for min(⌊1/U⌋, longest) steps, with U uniform, or until the episode ends (after Dabney,
    Ostrovski and Barreto 2021).

    Each argument may be a list, which gives several manners of exploring. Every actor draws one of
    them for each episode, and again after 500 steps. The defaults mix bold manners, which find
    distant goals, with careful ones, which show what the greedy policy itself meets.

    Its probabilities depend on the past, so `jaxq.theory` does not cover it.

    Args:
        epsilon: ε in [0, 1].
        longest: the most steps for which an action is held. With 1 the policy is ε-greedy.
    """

    epsilon: Array
    longest: Array

    def __init__(
        self,
        epsilon: ArrayLike = (0.2, 0.1, 0.1, 0.05, 0.05, 0.02, 0.02, 0.01),
        *,
        longest: ArrayLike | None = None,
    ) -> None:
        chances = checks.finite_array("epsilon", epsilon).reshape(-1)
        if longest is None:  # the boldest manners hold the longest
            longest = np.array([100, 100, 100, 10, 10, 10, 1, 1]) if chances.size == 8 else 10
        lengths = checks.finite_array("longest", longest).reshape(-1)
        if 0 in (sizes := {chances.size, lengths.size}) or len(sizes - {1}) > 1:
            raise ValueError(
                f"epsilon has {chances.size} entries and longest has {lengths.size}. Give each one "
                "number, or one for each manner."
            )
        if not is_traced(chances, lengths) and (
            ((chances < 0) | (chances > 1)).any() or (lengths < 1).any()
        ):
            raise ValueError(
                f"epsilon must be in [0, 1] and longest at least 1, not {chances} and {lengths}."
            )
        self.epsilon, self.longest = namespace(chances, lengths).broadcast_arrays(chances, lengths)

    def init(self, shape: tuple[int, int]) -> Held:
        return Held(jnp.int32(0), jnp.uint32(0), jnp.int32(0))

    def probabilities(self, q_values: jax.Array, allowed: jax.Array, **context: Tree) -> jax.Array:
        _, word, left = context["memory"]
        greedy = allowed & (q_values <= jnp.where(allowed, q_values, jnp.inf).min())
        held = jnp.arange(len(allowed)) == randomness.choose(1.0 * allowed, word)
        weights = jnp.where(left > 0, held, greedy).astype(float)
        return weights / weights.sum()

    def observe(self, step: Step, memory: Held) -> Held:
        (start, length), (word, manner) = (randomness.words(step.move.key, x) for x in (5, 6))
        ended = step.move.after.restarted | step.transition.terminal
        drawn = randomness.below(manner, len(self.epsilon))
        manner = jnp.where(step.starts | (step.n % _SPELL == 1), drawn, memory.manner)
        epsilon, longest = (jnp.asarray(x)[manner] for x in (self.epsilon, self.longest))
        left = jnp.where(ended, 0, jnp.maximum(memory.left - 1, 0))
        starts = (left == 0) & (randomness.uniform(start) < epsilon)
        held = jnp.minimum(1 / (1 - randomness.uniform(length)), longest).astype(jnp.int32)
        return Held(manner, jnp.where(starts, word, memory.word), jnp.where(starts, held, left))
