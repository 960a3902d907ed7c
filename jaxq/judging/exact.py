"""What a learner is measured against: the exact Q, its size, and the pairs that matter most."""

from __future__ import annotations

import functools

import jax
import numpy as np

from jaxq.core.pytree import is_traced
from jaxq.core.types import Tree
from jaxq.judging.policy_values import PolicyValues
from jaxq.qlearning.learner import QLearner
from jaxq.qlearning.sources.reachability import reachable_pairs
from jaxq.qlearning.targets.base import Target, innermost

_FAR_AHEAD = 0.999  # a discount under which every chain has a finite count of visits


class Exact:
    """Q*, or the Q of the policy that a target values. Raises ValueError if there is none.

    Attributes:
        q_values: [S, A], with +inf where a pair cannot occur, and so cannot be learned.
        counted: the other pairs, bool [S, A].
        law: the optimal policy or the given one, [S, A].
    """

    def __init__(self, policies: PolicyValues, target: Target | None) -> None:
        mdp, self.policies = policies.mdp, policies
        if target is not None:
            q_values = target.exact(mdp)
            self.law = np.asarray(getattr(innermost(target), "policy", ()), np.float64)
            if self.law.shape != mdp.allowed.shape:  # a user's target need not show its policy
                self.law = mdp.allowed / mdp.allowed.sum(-1, keepdims=True)
        elif policies.solution is None:
            raise ValueError(policies.obstacle)
        else:
            q_values = policies.solution.q_values
            self.law = policies.solution.policy[:, None] == np.arange(mdp.num_actions)
        self.q_values = np.where(reachable_pairs(mdp), q_values, np.inf)
        self.counted = self.q_values != np.inf

    @functools.cached_property
    def size(self) -> float:
        """What an error is a share of: the largest |Q*|, or for the average cost half its range.

        Where Q* is 0 throughout, it is the largest cost.
        """
        values, cost = self.q_values[self.counted], abs(self.policies.mdp.costs).max()
        size = np.ptp(values) / 2 if self.policies.average else abs(values).max()
        return float(size if size > 1e-12 * cost else cost or 1)

    def shares(self, q_values: np.ndarray) -> np.ndarray:
        """Each pair's error as a share, [..., S, A]; for the average cost, after the best shift."""
        errors = q_values - np.where(self.counted, self.q_values, 0)
        if self.policies.average:
            kept = errors[..., self.counted]
            errors = errors - ((kept.max(-1) + kept.min(-1)) / 2)[..., None, None]
        return np.where(self.counted, abs(errors), 0) / self.size

    @functools.cached_property
    def use(self) -> np.ndarray:
        """The share of its discounted time that the policy spends at each pair, [S, A]."""
        return self._visits / self._visits.sum()

    @functools.cached_property
    def worth(self) -> float:
        """What a loss is a share of: |optimum|, unless that is near 0 beside the sums paid."""
        mdp, weights = self.policies.mdp, self.use if self.policies.average else self._visits
        stakes = (weights * (mdp.probabilities * abs(mdp.costs)).sum(-1)).sum()
        return max(abs(self.policies.optimum), float(stakes) / 10) or self.size

    @functools.cached_property
    def _visits(self) -> np.ndarray:
        from scipy import sparse

        from jaxq.mdps.solvers.linear import Inverse

        chain, mdp = self.policies.chain(self.law), self.policies.mdp
        moves = chain.moves + sparse.diags_array(np.maximum(1 - chain.outflow[:, 0], 0))
        shorter = min(1, _FAR_AHEAD / (1 if self.policies.average else mdp.discount or 1))
        start = np.pad(mdp.initial, (0, len(chain.costs) - mdp.num_states))
        visits = Inverse(shorter * moves.T)(start, 1e-6 * start.max())[: mdp.num_states]
        met = reachable_pairs(mdp, self.law > 0) & self.counted
        return np.where(met, np.maximum(visits, 0)[:, None] * self.law, 0)


def policy_values(learner: QLearner) -> PolicyValues:
    """Those of its model, which is solved once for all who ask."""
    return _policy_values(_Same(learner.mdp), learner.target.objective == "average")


def exact_of(learner: QLearner) -> Exact:
    target = learner.target
    return _exact(policy_values(learner), _Same(target if target.values_a_policy else None))


def reference_q(learner: QLearner) -> np.ndarray:
    """Q* or a given policy's Q, with +inf where a pair cannot occur, and so cannot be learned."""
    return exact_of(learner).q_values


def answers(
    learner: QLearner, kept: dict[str, np.ndarray], runs: Tree = ..., of: str | None = None
) -> np.ndarray:
    """The Q of some runs in float64, [runs, S, A]: by default of the average, if they kept one."""
    of = "_average" * ("theta_average" in kept) if of is None else of
    offset = kept[f"offset{of}"][runs] if f"offset{of}" in kept else None
    return np.asarray(learner.q_values(kept[f"theta{of}"][runs].astype(np.float64), offset=offset))


def concrete(tree: Tree) -> Tree:
    if is_traced(tree):
        raise TypeError(
            "An error is measured against the exact solution, which cannot be found inside JAX's "
            "transformations, but this model is traced by jit, vmap or grad. Close over the "
            "model, or record 'q_values'."
        )
    return jax.tree.map(lambda x: np.asarray(x) if isinstance(x, jax.Array) else x, tree)


class _Same:
    """A pytree as a cache's key. A sweep's settings hold the same arrays, and are solved once."""

    def __init__(self, tree: Tree) -> None:
        self.tree = tree  # which also keeps its ids taken
        leaves = (x if np.isscalar(x) else id(x) for x in jax.tree.leaves(tree))
        self.key = jax.tree.structure(tree), *leaves

    def __hash__(self) -> int:
        return hash(self.key)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Same) and self.key == other.key


@functools.lru_cache(maxsize=4)
def _policy_values(model: _Same, average: bool) -> PolicyValues:
    return PolicyValues(concrete(model.tree), average)


@functools.lru_cache(maxsize=4)
def _exact(policies: PolicyValues, target: _Same) -> Exact:
    return Exact(policies, concrete(target.tree))
