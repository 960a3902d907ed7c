"""What a target or a policy may see of one transition."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxq.core import randomness
from jaxq.core.types import Key, Tree
from jaxq.qlearning.functions.base import QFunction
from jaxq.qlearning.functions.ensemble import Ensemble
from jaxq.qlearning.sources.environment import Environment, Position, Transition


class Move(NamedTuple):
    """A transition and its circumstances, as arrays. Several have one more leading axis.

    Attributes:
        key: for any further draws.
        n: how many moves its actor has made, this one included.
        recalled: the policy's memory before it.
        chosen: the action that will be taken next, if that is already settled.
        actor: which of several made it.
        joined: in a replayed batch, whether it follows on from the move before it in its segment.
        masks: what the environment has to be told again, if the move is replayed.
        live: whether it is learned from, in a run that stops after some episodes.
    """

    transition: Transition
    before: Position
    after: Position
    key: Key
    n: jax.Array
    recalled: Tree
    chosen: jax.Array | None = None
    actor: jax.Array | None = None
    joined: jax.Array | None = None
    masks: Tree = None
    live: jax.Array | None = None

    def listed(self) -> Move:
        """With a leading axis, even if it is only one."""
        return self if self.n.ndim else jax.tree.map(lambda x: jnp.asarray(x)[None], self)

    @property
    def counts(self) -> jax.Array | bool:
        """Whether it is learned from."""
        return True if self.live is None else self.live


@dataclasses.dataclass
class Step:
    """Step n, before θ moves. Each further draw is made only if a target asks for it."""

    transition: Transition
    theta: jax.Array
    n: jax.Array
    source: Environment
    q: QFunction
    move: Move
    _probabilities: Callable[[Tree], jax.Array]
    _act: Callable[[Tree, jax.Array], jax.Array]

    @cached_property
    def starts(self) -> jax.Array | bool:
        """Whether x is the first state of an episode."""
        return self.move.before.restarted

    @cached_property
    def next_probabilities(self) -> jax.Array:
        """The training policy φ(· | x′), [A]."""
        return self._probabilities(self.transition.next_observation)

    @cached_property
    def next_action(self) -> jax.Array:
        """A draw u′ from the training policy at x′."""
        if self.move.chosen is not None:
            return self.move.chosen
        # The first word has picked the estimate that moves, if there are several.
        word = randomness.words(self.move.key, 1)[isinstance(self.q, Ensemble)]
        return self._act(self.transition.next_observation, word)

    @cached_property
    def second(self) -> Transition:
        """Another transition from (x, u), independent of the first."""
        key, source = randomness.subkey(self.move.key, 1), self.source
        noise = source.draw(key, randomness.words(key, 0)[0])
        return source.again(self.move.before, self.transition.action, noise)

    @cached_property
    def successor(self) -> Tree:
        """x′, or after a terminal outcome the next episode's first observation."""
        t = self.transition
        pairs = self.move.after.observation, t.next_observation
        return jax.tree.map(lambda first, x: jnp.where(t.terminal, first, x), *pairs)

    @cached_property
    def key(self) -> Key:
        """A key for draws of the target's own, which the theory can only sample."""
        return randomness.subkey(randomness.subkey(self.move.key, 1), 1)
