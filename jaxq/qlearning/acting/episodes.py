"""Episodes as the unit of a run: their totals, and a stop after the last."""

from __future__ import annotations

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxq.core.types import Key
from jaxq.qlearning.acting.actor import Actor
from jaxq.qlearning.acting.source import Noise, Source
from jaxq.qlearning.step import Move
from jaxq.sa.state import Owned


class Tally(NamedTuple):
    """The cost of each episode, how many have ended, and the steps that they took.

    Runs share a loop, so one that has had its episodes goes on stepping, and learns no more.
    """

    costs: jax.Array
    ended: jax.Array
    steps: jax.Array

    @property
    def goes_on(self) -> jax.Array:
        return self.ended < len(self.costs)

    def after(self, moves: Move) -> Tally:
        """Episodes that end at the same step are listed in the order of their actors."""
        assert moves.after.episode is not None
        ends, room = self.goes_on & jnp.asarray(moves.after.restarted), len(self.costs)
        places = self.ended + (jnp.cumsum(ends) - 1 if ends.ndim else 0)
        costs = self.costs.at[jnp.where(ends, places, room)].set(
            moves.after.episode.last_cost, mode="drop"
        )
        ended = jnp.minimum(self.ended + ends.sum(dtype=jnp.int32), room)
        return Tally(costs, ended, self.steps + self.goes_on * ends.size)

    def totals(self, in_rewards: bool) -> jax.Array:
        """With NaN for each episode that has not ended."""
        totals = 0 - self.costs if in_rewards else self.costs
        return jnp.where(jnp.arange(len(totals)) < self.ended, totals, jnp.nan)


@dataclasses.dataclass
class Tallied(Source):
    """Once this many `episodes` have ended, its moves count no more. It owns the "tally"."""

    episodes: int

    def init(self, actor: Actor, key: Key) -> Owned:
        tally = Tally(jnp.zeros(self.episodes), jnp.int32(0), jnp.int32(0))
        return self.inner.init(actor, key) | {"tally": tally}

    def advance(self, state: Owned, actor: Actor, noise: Noise) -> tuple[Owned, Move]:
        tally, rest = state["tally"], {name: x for name, x in state.items() if name != "tally"}
        state, moves = self.inner.advance(rest, actor, noise)
        live = jnp.broadcast_to(tally.goes_on, moves.n.shape)
        return state | {"tally": tally.after(moves)}, moves._replace(live=live)
