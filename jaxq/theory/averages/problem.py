"""A learner on the host in float64, with everything listed by allowed pair: N of them."""

from __future__ import annotations

import copy
from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple, TypeVar

import jax
import numpy as np

from jaxq.core import checks
from jaxq.core.matrices import Matrix, from_entries, from_rows
from jaxq.core.options import with_usual_options
from jaxq.core.part import is_trusted
from jaxq.core.types import Floats, Tree
from jaxq.mdps.model import on_host
from jaxq.qlearning import Target
from jaxq.sa.learner import Learner
from jaxq.theory.averages import autodiff
from jaxq.theory.averages.coverage import check_on_host, covered
from jaxq.theory.averages.outcomes import AllSamples, SampledTerms

_T = TypeVar("_T")
_FAR = 1e30  # a gap between Q-values at which any policy has reached its limit
_LATE_STEPS = (10**9, 2_095_133_040, checks.MAX_STEPS)  # most periods divide one of the first two


class Gradients(NamedTuple):
    """∇Q of each estimate in turn, [E·N, d], and of their mean, [N, d]."""

    each: Matrix
    mean: Matrix


class Problem:
    """What does not depend on θ.

    Attributes:
        states: the state of each pair, [N].
        pair_at: the pair of each state and action, [S, A].
        membership: [S, N], 1 where the pair belongs to the state.
        continuing: [N, S], the chance of going on to each state.
        ending: [N], the chance that the episode ends.
        epsilon: the chance of exploring, at the last step; NaN if the policy has none.
        settles: whether the policy has stopped changing by then.
        claims: all that the target and the policy claim.
        target: with any running mean taken as uniform.
    """

    def __init__(self, learner: Learner) -> None:
        self.learner = learner = covered(learner)
        self.q, self.policy, self.target = autodiff.widened(
            (learner.q, learner.policy, learner.target)
        )
        self.claims = {*learner.target.claims, *learner.policy.claims}
        assert learner.mdp is not None
        mdp = on_host(learner.mdp, "jaxq.theory")
        self.mdp = mdp = mdp._replace(discount=1.0) if self.target.objective == "average" else mdp
        self.discount, self.dimension, self.needs = mdp.discount, learner.q.dimension, learner.needs
        traits = learner.q.traits(None)
        self.tabular, self.linear, self.rank_one = traits.tabular, traits.linear, traits.rank_one

        self.states, self.actions = np.nonzero(mdp.allowed)
        self.pairs = np.arange(mdp.num_pairs)
        self.first_pairs = np.searchsorted(self.states, np.arange(mdp.num_states))
        self.pair_at = self.as_table(self.pairs).astype(np.intp)
        shape = (mdp.num_pairs, mdp.num_states)
        self.membership = from_entries(1.0, self.states, self.pairs, shape[::-1])
        chances, ends = self.by_pair(mdp.probabilities), self.by_pair(mdp.terminal)
        following = self.by_pair(mdp.next_states)
        self.continuing = from_entries(chances * ~ends, self.pairs[:, None], following, shape)
        self.ending, self.costs = (chances * ends).sum(-1), self.by_pair(mdp.expected_costs)
        self.call = autodiff.caller(learner)
        self._running = self.target
        self.target = self.target_under(np.ones(mdp.num_pairs))
        self.outcomes = AllSamples(learner, self.target, mdp, self.pair_at, self.call)
        self.epsilon, self.settles = self._last_epsilon()
        self.cache: dict[object, Tree] = {}  # what does not depend on ε
        self.holds_greedy = "piecewise linear" in self.claims

        found = self._probe(0)
        self.eta = 0.0 if found.ridge is None else float(found.ridge)
        self.is_affine = self.holds_greedy and found.held is None
        if self.holds_greedy and not is_trusted(learner.target):
            self._check_piecewise_linear(found)

    @property
    def oblivious(self) -> bool:
        return "oblivious" in self.claims or self.epsilon == 1

    @property
    def smooth(self) -> bool:
        """Whether the policy changes with θ other than by the arg min of Q."""
        return not (self.oblivious or "piecewise constant" in self.claims)

    @property
    def regional(self) -> bool:
        """Whether f̄ is affine over each greedy region."""
        return self.linear and self.holds_greedy and not self.smooth

    @property
    def seeks_average(self) -> bool:
        """Whether the aim is the least cost per step, and not the least total."""
        return self.discount == 1 and self.target.objective != "total"

    @property
    def has_one_root(self) -> bool:
        """Whether a table would have exactly one."""
        return self.discount < 1 and bool({"one root", "contraction"} & self.claims)

    @property
    def is_contraction(self) -> bool:
        """Whether this is Watkins' setting, where the mean flow contracts under every law."""
        return self.tabular and self.discount < 1 and "contraction" in self.claims

    def with_epsilon(self, epsilon: float) -> Problem:
        """The same learner exploring at this rate."""
        other = copy.copy(self)
        other.policy, other.epsilon = self.policy.with_epsilon(np.float64(epsilon)), epsilon
        other.claims, other.settles = {*self.learner.target.claims, *other.policy.claims}, True
        vars(other).pop("responses", None)
        return other

    def recalled(self, function: Callable[..., _T], *arrays: np.ndarray | None) -> _T:
        """`function(self, *arrays)`, kept while the arrays stay as they are, as they often do."""
        key = [x is None or x.tobytes() for x in arrays]
        if self.cache.get(function, [None])[0] != key:
            self.cache[function] = key, function(self, *arrays)
        return self.cache[function][1]

    @cached_property
    def responses(self) -> Matrix:
        """[N, N]: the policy's law in each state, when each of its pairs is greedy by far."""
        if np.isnan(self.epsilon):
            return self._responses(self.policy)
        if "responses" not in self.cache:
            extremes = autodiff.widened([self.learner.policy.with_epsilon(e) for e in (0.0, 1.0)])
            self.cache["responses"] = [self._responses(policy) for policy in extremes]
        greedy, exploring = self.cache["responses"]
        return (1 - self.epsilon) * greedy + self.epsilon * exploring

    @cached_property
    def gradients(self) -> Gradients:
        """Those of a linear class, which are the same at every θ."""
        count = self.target.estimates
        if (features := getattr(self.q, "single", self.q).by_pair()) is None:
            return self._differentiated(np.zeros(self.dimension))[1]
        values, size = self.by_pair(features.values), self.dimension // count
        columns = np.arange(size) if features.columns is None else self.by_pair(features.columns)
        blocks = [np.broadcast_to(columns, values.shape) + size * k for k in range(count)]
        mean = from_rows(np.tile(values / count, count), np.hstack(blocks), self.dimension)
        if count == 1:
            return Gradients(mean, mean)
        each = from_rows(np.tile(values, (count, 1)), np.vstack(blocks), self.dimension)
        return Gradients(each, mean)

    @property
    def features(self) -> Matrix:
        """ψ [N, d], of a linear class."""
        return self.gradients.mean

    def tables(self, theta: Floats) -> tuple[Floats, Gradients]:
        """The Q-values of each estimate in turn, [E·N], and their gradients."""
        if self.linear:
            return self.gradients.each @ theta, self.gradients
        return self._differentiated(theta)

    def _differentiated(self, theta: Floats) -> tuple[Floats, Gradients]:
        values, slopes = map(self.by_pair, self.call(autodiff.tables, self.q, theta))
        return values.T.ravel(), Gradients(np.concatenate(slopes.swapaxes(0, 1)), slopes.mean(1))

    def by_pair(self, table: Tree) -> np.ndarray:
        """From [S, A, ...] to [N, ...]."""
        return table[self.states, self.actions]

    def as_table(self, values: np.ndarray, forbidden: float = 0.0) -> Floats:
        """From [N, ...] to [S, A, ...]."""
        table = np.full(self.mdp.allowed.shape + values.shape[1:], forbidden)
        table[self.states, self.actions] = values
        return table

    def average(self, weights: Floats, values: Matrix) -> Matrix:
        """Σᵤ weights(x, u)·values(x, u), from [N, ...] to [S, ...]."""
        if values.ndim == 1:
            return np.add.reduceat(weights * values, self.first_pairs)
        return (self.membership * weights) @ values

    def normalized(self, weights: np.ndarray) -> Floats:
        """`weights` [N] scaled to sum to 1 in each state."""
        return weights / np.add.reduceat(weights * 1.0, self.first_pairs)[self.states]

    def gaps(self, q_values: Floats) -> Floats:
        """Q(x, u) − min Q(x, ·), [N]."""
        return q_values - np.minimum.reduceat(q_values, self.first_pairs)[self.states]

    def first_least(self, q_values: Floats) -> Floats:
        """1 at each state's first pair with the least Q, [N]."""
        return 1.0 * (self.actions == self.as_table(q_values, np.inf).argmin(1)[self.states])

    def target_under(self, law: Floats) -> Target:
        """The target, with any running mean at its limit under this law of the pairs, [N]."""
        return self._running.settled(self.as_table(law), self.mdp)

    @with_usual_options
    def offset(self, values: Floats, law: Floats | None = None) -> Floats:
        """What the target's estimate of Q* adds to `values` [N] or to each of their columns."""
        target = self.target if law is None else self.target_under(law)
        tables = np.moveaxis(self.as_table(values), (0, 1), (-2, -1))
        with autodiff.float64():
            return np.reshape(target.offset(tables, self.discount), -1)

    def vector(self, theta: Tree, name: str = "theta") -> Floats:
        """A user's θ, checked."""
        check_on_host(theta)
        theta = checks.finite_array(name, theta)
        if theta.shape != (self.dimension,):
            order = ", the allowed pairs by state and then action" * self.tabular
            raise ValueError(
                f"{name} must have shape [{self.dimension}]{order}, not {list(theta.shape)}."
            )
        return theta

    @cached_property
    @with_usual_options
    def start(self) -> Floats:
        """The learner's θ₀, drawn with the seed 0 if it is random."""
        start, q = self.learner.theta0, self.learner.q
        if start is None and (not is_trusted(q) or not self.linear):
            start = q.init(jax.random.key(0))
        start = start(jax.random.key(0)) if callable(start) else start
        return np.resize(np.asarray(0 if start is None else start, np.float64), self.dimension)

    @cached_property
    def cost_scale(self) -> float:
        return float(np.abs(self.mdp.costs).max()) or 1.0

    def _responses(self, policy: Tree) -> Matrix:
        allowed = self.mdp.allowed
        ones = np.eye(allowed.shape[1])[:, None] + np.zeros(allowed.shape)
        tables = _FAR * (1 - 2 * ones)
        laws = np.array(
            [self.call(autodiff.policy_table, policy, x, self.start, allowed) for x in tables]
        )
        laws = np.where(np.isfinite(laws).all(-1, keepdims=True), laws, ones) * allowed
        shape, rows = (len(self.pairs),) * 2, self.pair_at[self.states]
        return from_entries(laws[self.actions, self.states], rows, self.pairs[:, None], shape)

    def _last_epsilon(self) -> tuple[float, bool]:
        if (epsilons := self.call(autodiff.explorations, self.policy)) is not None:
            first, before, last = epsilons.tolist()
            return last, abs(before - last) <= 1e-3 * last and (last > 0 or first == 0)
        table = self.as_table(np.cos(self.pairs))
        arguments = self.policy, table, self.start, self.mdp.allowed
        *earlier, last = (self.call(autodiff.policy_table, *arguments, n) for n in _LATE_STEPS)
        return np.nan, bool(np.allclose(earlier, last, rtol=1e-3, atol=0))

    def _probe(self, seed: int, *, hold: bool = True) -> SampledTerms:
        """The target at some Q-values, with the arg min held at that of seed 0 if it can be."""
        count, table = self.target.estimates, np.cos(self.pairs)
        entries = np.tile(table * (1 + 9 * seed) + np.sin(seed * self.pairs) * 30, count)
        chosen = self.as_table(self.first_least(table)) if hold and self.holds_greedy else None
        return self.outcomes.values(entries, self.as_table(self.normalized(1 + 0 * table)), chosen)

    def _check_piecewise_linear(self, found: SampledTerms) -> None:
        same = np.allclose(found.difference, self._probe(0, hold=False).difference, atol=1e-9)
        slopes = zip(found.slope, self._probe(1).slope, strict=True)
        if not (same and all(np.allclose(*pair, atol=1e-9) for pair in slopes)):
            raise ValueError(
                f"{self.outcomes.name} claims to be piecewise linear, but its temporal difference "
                "is not affine in Q while the arg min of `next_value` or `best` stays the same. "
                "Drop that claim."
            )
