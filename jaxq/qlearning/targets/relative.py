"""Relative Q-learning, for a discount near 1 and for the long-run average cost."""

from __future__ import annotations

import dataclasses
from typing import ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import ArrayLike

from jaxq.core import checks
from jaxq.core.pytree import derived, is_traced, namespace, static
from jaxq.core.types import Array, Scalar, Tree
from jaxq.mdps import MDP
from jaxq.qlearning.functions.base import QFunction
from jaxq.qlearning.reader import Reader
from jaxq.qlearning.sources.environment import Environment, Transition, horizon
from jaxq.qlearning.step import Step
from jaxq.qlearning.targets.base import Terms
from jaxq.qlearning.targets.greedy import Greedy
from jaxq.qlearning.targets.hints import Objective
from jaxq.qlearning.targets.running_mean import RunningMean
from jaxq.sa.sample import Traits
from jaxq.sa.vector import Vector


class Relative(Greedy, trusted=True):
    """The target of relative Q-learning, which stays fast when the discount is near 1.

    Plain Q-learning is slowest at learning a constant that is added to all of Q. This target learns
    H, which is Q less a constant, by subtracting a mean of H from the temporal difference (Devraj
    and Meyn 2022; Meyn 2023, section 3.3). With ⟨ν, H⟩ the mean under probabilities ν on the pairs,

        D = c + γ·min H(x′, ·) − H(x, u) − δ⟨ν, H⟩.

    That moves the slow eigenvalue from −(1−γ) to −(1−γ+δ). The limit is H* = Q* − δ⟨ν, H*⟩/(1−γ),
    and `q_values` adds that offset back. The end of an episode, where Q is 0, has H = −offset. At
    γ = 1 there is no offset, and δ⟨ν, H*⟩ is the optimal average cost.

    With features ψ, a fixed ν can make a stable learner unstable. So by default ⟨ν, H⟩ is then
    ψ̄ᵀθ, where ψ̄ is the running mean of ψ(x, u) (after Sakha, Kamalapurkar and Meyn, arXiv
    2603.27874). A step that ends an episode counts 1/(1−γ) times in ψ̄, as ⟨ν, H⟩ does in its D.
    The Jacobian of the mean update then only gains a negative multiple of ψ̄ψ̄ᵀ. A result keeps the
    offset that each run learned, as `final["offset"]`.

    In the first release ν was uniform with features too. To read a θ from it, pass that `nu`.

    The offset is as hard to estimate as before, so judge the gain by `span_error`. On a simulator,
    add `result.final["offset"]` to `learner.q.values(theta, x)` yourself.

    Args:
        delta: δ > 0. The default is 1, but it is 1−γ where an episode can end. There a constant is
            no longer an eigenvector, and a larger δ can make the steps, or a fixed ν, unstable.
        nu: a fixed ν, as probabilities over a finite MDP's pairs, [S, A]. For a table on such a
            model the default is uniform over the allowed pairs. A step then takes O(d) time, as it
            does with ψ̄; with ν on a few pairs, a tabular step stays O(1).
    """

    claims = frozenset({"piecewise linear", "one root", "separable"})
    objective: ClassVar[Objective] = "relative"
    shares_memory = True

    delta: Scalar
    nu: Array
    mean_features: Array | None = derived()
    columns: Array | None = derived()
    running: tuple[int, ...] | None = static(repr=False)  # the shape of the mean's sum

    def __init__(self, *, delta: Scalar | None = None, nu: ArrayLike | None = None) -> None:
        self.delta = checks.optional(checks.number, "delta", delta, low=0, above=True)
        self.nu = checks.optional(checks.probabilities, "nu", nu, axis=None)
        self.mean_features = self.columns = self.running = None

    def init(self, theta: jax.Array) -> RunningMean | None:
        return None if self.running is None else RunningMean.empty(self.running)

    def observe(self, step: Step, memory: Tree) -> tuple[Transition, Tree]:
        t = step.transition
        # The mean stops with θ, whose offset it gives.
        return t, memory and memory.add(
            step, self._weight(t.terminal, step.source.discount) * step.move.counts
        )

    def terms(self, q: Reader, t: Transition, memory: Tree) -> Terms:
        scale = self.delta * self._weight(t.terminal, q.discount)
        return Terms(super().terms(q, t, memory).difference - self._mean(q, memory) * scale)

    def bind(self, q: QFunction, environment: Environment, mdp: MDP | None) -> Self:
        ends = self.objective == "relative" and (
            environment.can_terminate() if mdp is None else mdp.episodic
        )
        if ends and not is_traced(environment.discount) and environment.discount == 1:
            raise ValueError(
                "Relative needs a discount below 1 where an episode can end. Use Greedy for the "
                "total cost, or AverageCost."
            )
        # With episodes ⟨ν, H⟩ feeds back with a gain of δ/(1−γ), which is safe up to 1.
        delta = (1 - environment.discount if ends else 1.0) if self.delta is None else self.delta
        bound, traits = self._replace(delta=delta, running=None), q.traits(None)
        if self.nu is None and (mdp is None or not traits.tabular):
            return bound._replace(running=(q.dimension,) if traits.linear or not mdp else q.shape)
        if mdp is None:
            raise ValueError(
                "nu gives probabilities to a finite MDP's pairs, and this problem has no such "
                "model. Leave it out, and the mean is over the pairs that are visited."
            )
        nu = mdp.allowed / mdp.num_pairs if self.nu is None else self.nu
        if nu.shape != mdp.allowed.shape:
            raise ValueError(f"nu must have shape {list(mdp.allowed.shape)}, not {list(nu.shape)}.")
        if not is_traced(nu, mdp.allowed) and nu[~mdp.allowed].any():
            state, action = np.argwhere((nu > 0) & ~mdp.allowed)[0]
            raise ValueError(f"nu gives weight to action {action}, forbidden in state {state}.")
        features, columns = _mean_features(q, nu), None
        concrete = features is not None and not is_traced(features)
        if concrete and 0 < 8 * np.count_nonzero(features) < len(features):
            columns = np.flatnonzero(features).astype(np.int32)
            features = features[columns]
        return bound._replace(nu=nu, mean_features=features, columns=columns)

    def settled(self, law: Array, mdp: MDP) -> Self:
        if self.running is None:
            return self
        weights = law * (mdp.probabilities * self._weight(mdp.terminal, mdp.discount)).sum(-1)
        return self._replace(nu=weights / weights.sum((-2, -1), keepdims=True), running=None)

    def traits(self, traits: Traits, discount: Scalar) -> Traits:
        # Unless δ is small, the chain's own mixing sets the slowest mode: allow it some 40 steps.
        xp = namespace(self.delta, discount)
        slowest = xp.maximum(xp.minimum(horizon(discount), 20.0), 1 / (1 - discount + self.delta))
        return dataclasses.replace(traits, horizon=slowest)

    def offset(self, table: Array, discount: Scalar) -> Scalar:
        return self._offset(self._fixed_mean(table)[..., None, None], discount)

    def learned(self, q: Reader, memory: Tree) -> dict[str, Array]:
        return {"offset": self._offset(memory.read(q), q.discount)} if memory else {}

    def _fixed_mean(self, table: Array) -> Array:
        if self.running is not None:
            raise ValueError(
                "This target keeps a running mean, which a table alone does not give. Use "
                "learner.q_values(theta) or result.final, or fix the mean with nu=."
            )
        return (self.nu * table).sum((-2, -1))

    def _offset(self, mean: Array, discount: Scalar) -> jax.Array:
        xp = namespace(self, mean, discount)
        return xp.where(discount < 1, self.delta * horizon(discount) * mean, 0)

    def _weight(self, terminal: Tree, discount: Scalar) -> Scalar:
        """Of ⟨ν, H⟩ in D: 1, and 1 + γ/(1−γ) at the end of an episode."""
        return 1 / (1 - terminal * discount)

    def _mean(self, q: Reader, memory: RunningMean | None) -> jax.Array:
        """⟨ν, H⟩."""
        if self.running is not None:
            assert memory is not None, (
                "The mean is in the run's memory: pass state.memory['target']."
            )
            return memory.read(q)
        if self.mean_features is None:
            return q.mean(self.nu)
        return q.mean(self.nu, Vector.sparse(self.columns, jnp.asarray(self.mean_features)))


class AverageCost(Relative, trusted=True):
    """A target that minimises the long-run average cost per step, and ignores the discount.

    This is RVI Q-learning (Abounadi, Bertsekas and Borkar 2001). It learns relative values H. With
    ⟨ν, H⟩ their mean under probabilities ν on the pairs, the temporal difference is

        D = c + min H(x′, ·) − H(x, u) − δ⟨ν, H⟩.

    In a table δ⟨ν, H⟩ tends to the least average cost, and H to the Q-values of
    `solve_average_cost` plus a constant, so errors are measured up to a constant. As in that
    solver, a terminal outcome leads to the next episode's first state; this x′ is in
    `Transition.extra`.

    Args:
        delta: δ > 0. The default is 1.
        nu: as for `Relative`, and with the same defaults.
    """

    claims = frozenset({"piecewise linear"})
    objective = "average"

    def observe(self, step: Step, memory: Tree) -> tuple[Transition, Tree]:
        t, memory = super().observe(step, memory)
        return t._replace(extra=step.successor), memory

    def terms(self, q: Reader, t: Transition, memory: Tree) -> Terms:
        change = self.following(q, t.extra) - q.value(t.observation, t.action)
        return Terms(change - self._mean(q, memory) * self.delta + t.cost)

    def traits(self, traits: Traits, discount: Scalar) -> Traits:
        return super().traits(traits, 1.0)

    def offset(self, table: Array, discount: Scalar) -> Scalar:
        return 0.0

    def estimate(self, table: Array) -> Array:
        """δ⟨ν, H⟩, the estimate of the least average cost, from H [..., S, A]."""
        return self.delta * self._fixed_mean(table)

    def learned(self, q: Reader, memory: Tree) -> dict[str, Array]:
        return {"offset": jnp.zeros(()), "gain": self.delta * memory.read(q)} if memory else {}

    def _weight(self, terminal: Tree, discount: Scalar) -> Scalar:
        return 1.0


def _mean_features(q: QFunction, weights: Array) -> Tree:
    """Σ weights(x, u)·ψ(x, u), [d]; None unless the class has its features at hand."""
    if (features := q.by_pair()) is None:
        return None
    weighted = weights[..., None] * features.values
    if features.columns is None:
        return weighted.sum((0, 1))
    if is_traced(features.columns, weighted):
        return jnp.zeros(q.dimension).at[features.columns].add(weighted)
    return np.bincount(np.ravel(features.columns), np.ravel(weighted), q.dimension)
