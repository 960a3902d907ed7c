"""Zap's sparse form: Newton's method on the mean of all the samples of a table.

There Â = −D̂(I − γP̂S), with D̂ the visit frequencies, P̂ the counted transitions and S the slope of
the next value. So −Â⁻¹ turns the mean of f into (I − γP̂S)⁻¹r, with r each entry's mean D.
"""

from __future__ import annotations

from functools import partial

import jax
import jax.numpy as jnp
from jax import lax
from jax.scipy.sparse.linalg import gmres

from jaxq.core.checks import MAX_STEPS
from jaxq.core.types import Scalar
from jaxq.sa.rules.base import Revision
from jaxq.sa.rules.zap import counted_root
from jaxq.sa.rules.zap.counted_root import Counted, Map
from jaxq.sa.rules.zap.counts import Counts
from jaxq.sa.rules.zap.form import Settings, ZapForm
from jaxq.sa.sample import Sample
from jaxq.sa.vector import Vector

_BLOCKS = 32  # from each n to 2n, once they grow; so θ lags by at most 1/32 of the samples
_FIRST_VISITS, _FINEST = 16, 2**18
_FULL = (
    "Zap met more distinct transitions than it had room for, and learns from the rest only slowly. "
    "Give it more, with jaxq.Zap(transitions=...)."
)


class Sparse(ZapForm):
    """Its state is the `Counts`, with `room` rows. `horizon` and `sample_cost` are the traits."""

    horizon: Scalar
    room: int
    sample_cost: int

    def init(self, theta: jax.Array) -> Counts:
        return Counts.empty(theta.size, self.room)

    def faults(self, counts: Counts) -> dict[str, jax.Array]:
        return {_FULL: counts.spare < 0}

    def update(
        self, zap: Settings, counts: Counts, sample: Sample, n: jax.Array
    ) -> tuple[jax.Array, Counts]:
        """Between solves, each entry follows the mean of its own samples."""
        outcome = sample.outcome
        assert outcome is not None
        entry, cost, successor = outcome[:3]
        onward = outcome.onward(sample.theta, counts.visits, successor)
        counts = counts.add(entry, successor, cost, onward)
        visits = counts.visits[entry]
        # Without a discount, the best action can tie with waiting, and noise would undo the tie.
        # And a step as small as a rounding would make θ drift.
        finest = _FINEST if sample.theta.dtype == jnp.float32 else MAX_STEPS
        waits = visits > jnp.where(outcome.undiscounted, _FIRST_VISITS, finest)
        difference = cost + onward - sample.theta[entry]
        change = Vector.sparse(entry, jnp.where(waits, 0, difference / visits))
        return change.to_array(sample.theta.size), counts

    def revision(self, counts: Counts, sample: Sample, n: jax.Array) -> Revision:
        """At the end of a block, to the θ at which each visited entry's mean D is 0.

        Each step pays for one transition's part in a unit of the solver's work, so a block is
        about as long as the list, and a hard solve may be finished only by later ones.
        """
        outcome, entries = sample.outcome, len(counts.visits)
        assert outcome is not None

        def work_now(rows: Scalar) -> jax.Array:
            """In units; 0 inside a block. Where a long list's block ends, so does a short's."""
            unit = _power_of_2_within(jnp.maximum((rows + entries) // self.sample_cost, 1))
            block = jnp.maximum(unit, _power_of_2_within(n) // _BLOCKS)
            return jnp.where(n & (block - 1) == 0, block // unit, 0)

        def solved(theta: jax.Array) -> jax.Array:
            visits, visited = jnp.maximum(counts.visits, 1), counts.visits > 0
            costs = jnp.where(visited, counts.costs.total / visits, theta)
            successors = jnp.arange(outcome.successors, dtype=jnp.int32)
            model = Counted(
                mean=lambda values: counts.totals(values) / visits,
                onward=lambda at: jax.vmap(partial(outcome.onward, at, counts.visits))(successors),
                costs=costs,
                visited=visited,
                horizon=self.horizon,
                undiscounted=outcome.undiscounted,
            )
            whole = model._replace(mean=lambda values: counts.totals(values, whole=True) / visits)

            def solve(_: Map, start: jax.Array) -> jax.Array:
                return counted_root.solve(model, start, work_now(counts.rows_read))

            return lax.custom_root(whole.residual, theta, solve, _exact_solve)

        return Revision(work_now(jnp.int32(0)) > 0, solved)


def _exact_solve(linear: Map, b: jax.Array) -> jax.Array:
    """For derivatives, which are those of the counted model's solution."""

    def solve(linear: Map, b: jax.Array) -> jax.Array:
        unit = abs(b).max() + jnp.finfo(b.dtype).tiny
        tolerance = 100 * jnp.finfo(b.dtype).eps
        return unit * gmres(linear, b / unit, tol=tolerance, solve_method="incremental")[0]

    return lax.custom_linear_solve(linear, b, solve, solve)  # `gmres` alone does not transpose


def _power_of_2_within(n: jax.Array) -> jax.Array:
    for shift in (1, 2, 4, 8, 16):
        n |= n >> shift
    return n - (n >> 1)
