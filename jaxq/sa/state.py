"""What a run carries from one step to the next."""

from __future__ import annotations

from typing import Any, Self

import jax
import jax.numpy as jnp

from jaxq.core.pytree import Node
from jaxq.core.types import Tree
from jaxq.sa.averaging import Average, RecentAverage, Sum
from jaxq.sa.chain_view import ChainView
from jaxq.sa.vector import Vector
from jaxq.sa.weights import flat, like, zeros_like

Owned = dict[str, Tree]
"""The states of some parts, each under a name of its own. A checkpoint uses those names."""


class State(Node):
    """One run after `steps` steps. `state._replace(theta=...)` gives it another θ.

    Attributes:
        steps: n, an int32. In Q-learning it counts transitions.
        iterate: θ, with its rounding residue.
        average: the Polyak–Ruppert sums, or None.
        rule: the rule's own state.
        source: the state of what produces transitions, such as its "position" and the "policy".
        memory: the state of what turns them into samples, such as the "target" and the "visits".
        limit: the size past which the run counts as diverged.
    """

    steps: jax.Array
    iterate: Sum
    average: Average | RecentAverage | None
    rule: Tree
    source: Owned
    memory: Owned
    limit: jax.Array

    @property
    def theta(self) -> jax.Array:
        """θₙ, [d]."""
        return flat(self.iterate.total)

    @property
    def theta_average(self) -> jax.Array | None:
        """The mean of θₖ over average_from < k ≤ n; θₙ until then, and None without averaging."""
        return None if self.average is None else self.average.value(self.theta, self.steps)

    @property
    def chain(self) -> Tree:
        """`source` and `memory` in one, by attribute. In root finding, the last sample."""
        return ChainView.of(self.source, self.memory)

    def plus(self, change: Vector) -> Self:
        """With this change of θ, made at step `steps`."""
        average = self.average and self.average.add(change, self.steps)
        return self._replace(iterate=self.iterate.add(change), average=average)

    def _replace(self, **changes: Any) -> Self:
        if "chain" in changes:
            changes |= ChainView.fields(changes.pop("chain"), self.source, self.memory)
        if "theta" not in changes:
            return super()._replace(**changes)
        theta = jnp.asarray(changes.pop("theta"), float)
        if theta.shape != self.theta.shape:
            raise ValueError(
                f"theta must have shape {list(self.theta.shape)}, not {list(theta.shape)}."
            )
        total, residue = self.iterate
        # The average is held as a distance from θ, and the past must stay where it is.
        average = self.average and self.average.add(Vector.of(theta - self.theta), self.steps + 1)
        iterate = Sum(like(total, theta), zeros_like(residue))
        return super()._replace(**{"iterate": iterate, "average": average} | changes)
