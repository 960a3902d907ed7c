"""Speedy Q-learning in its asynchronous form."""

from __future__ import annotations

from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np

from jaxq.core.pytree import derived
from jaxq.core.types import Array
from jaxq.sa.rules.base import Rule
from jaxq.sa.sample import Sample, Traits
from jaxq.sa.schedules import PowerLaw, Schedule, ScheduleLike, as_schedule
from jaxq.sa.vector import Vector

_MOST_ROUNDS = 50_000  # at γ = 0.99, rounding then outweighs the noise
_ROUNDED = "Speedy ran so long that rounding piled up in its momentum. Set JAX_ENABLE_X64=1."


class Rounds(NamedTuple):
    """Round k, in which θ holds Qₖ₊₁ at the entries visited so far, and Qₖ at the rest.

    Attributes:
        tables: Qₖ is in place k mod 3. They take turns, so that no round ends with a copy.
        last_round: when each entry was last visited, [d].
        k: the round, from 0.
        covered: how many entries this round has visited.
    """

    tables: tuple[jax.Array, ...]
    last_round: jax.Array
    k: jax.Array
    covered: jax.Array


class Speedy(Rule, trusted=True):
    """Speedy Q-learning, a rule for a table (Azar and others 2011).

    It works in rounds. With TQ = Q + D the sampled Bellman update, where D is the temporal
    difference, round k sets

        Qₖ₊₁ = Qₖ + αₖ(TQₖ₋₁ − Qₖ) + (1 − αₖ)(TQₖ − TQₖ₋₁).

    A round lasts until every pair has been visited, so the rarest pair sets the pace. TQ comes from
    a pair's first visit in the round: a mean over all its visits would be biased, since their
    number depends on their outcomes. A pair that does not recur keeps its first value.

    In float32 the momentum piles up rounding errors, and a run of over 50,000 rounds warns.

    Args:
        step_size: α, as a number, a `PowerLaw` or an Optax schedule. It counts rounds, and the
            default is 1, ½, ⅓, …
    """

    step_size: Schedule
    recurrent: Array | None = derived()
    needed: Array | None = derived()

    def __init__(self, step_size: ScheduleLike | None = None) -> None:
        self.step_size = as_schedule("step_size", PowerLaw() if step_size is None else step_size)
        self.recurrent = self.needed = None

    @property
    def compensated(self) -> bool:
        return False

    def bind(self, traits: Traits) -> Self:
        if not traits.tabular or traits.spread:
            raise ValueError(
                "Speedy updates one entry of a table at a time, so it needs q=Tabular() and a "
                "target other than Traces, Residual or Regularized. NeSA is its nearest relative."
            )
        recurrent = traits.recurrent() if traits.recurrent else np.ones(traits.dimension, bool)
        return self._replace(recurrent=recurrent, needed=np.int32(recurrent.sum()))

    def faults(self, state: Rounds) -> dict[str, jax.Array]:
        is_single = state.tables[0].dtype == jnp.float32
        return {_ROUNDED: is_single & (state.k > _MOST_ROUNDS)}

    def init(self, theta: jax.Array) -> Rounds:
        return Rounds(
            (theta,) * 3, jnp.full(theta.shape, -1, jnp.int32), jnp.int32(0), jnp.int32(0)
        )

    def update(self, state: Rounds, sample: Sample, n: jax.Array) -> tuple[jax.Array, Rounds]:
        entry, k = sample.vector.pieces[0].index, state.k
        values = [table[entry] for table in state.tables]
        differences = [sample.rank_one(table).difference for table in state.tables]
        q_old, d_old = (jax.lax.select_n((k + 2) % 3, *x) for x in (values, differences))
        q_now, d_now = (jax.lax.select_n(k % 3, *x) for x in (values, differences))
        alpha = self.step_size(k + 1)
        first = jnp.asarray(self.recurrent)[entry] & (state.last_round[entry] < k)
        change = first * ((1 - alpha) * d_now + (1 - 2 * alpha) * (q_now - q_old - d_old))

        updated = sample.theta[entry] + change
        tables = tuple(
            table.at[entry].set(jnp.where((k + 1) % 3 == place, updated, values[place]))
            for place, table in enumerate(state.tables)
        )
        covered = state.covered + first
        done = covered == self.needed
        return Vector.sparse(entry, change).to_array(sample.theta.size), Rounds(
            tables,
            state.last_round.at[entry].set(k),
            k + done,
            jnp.where(done, 0, covered),
        )
