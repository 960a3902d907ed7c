"""The averages of f = ζ·D − ηθ at one θ. Each is computed when first asked for."""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property

import numpy as np

from jaxq.core.matrices import Matrix, dense, from_entries, spectrum, weighted_product
from jaxq.core.types import Floats, Tree
from jaxq.theory.averages import autodiff
from jaxq.theory.averages.chain import Chain, chain_under
from jaxq.theory.averages.coverage import OnlySampled
from jaxq.theory.averages.outcomes import SampledTerms
from jaxq.theory.averages.problem import Problem
from jaxq.theory.averages.span import Solver, Span


def _values(
    problem: Problem, law: Tree, entries: Floats, acting: Floats, chosen: Tree
) -> SampledTerms:
    target = None if law is None else problem.target_under(law)
    return problem.outcomes.values(entries, acting, chosen, target)


class Point:
    """A learner frozen at θ. Its samples are in the R rows of `AllSamples`.

    A trace is followed forwards: Σ ζₙDₙ = Σ ∇Qₙ·Gₙ, where Gₙ = Dₙ + keepₙ₊₁·Gₙ₊₁ within an episode.
    Arrays [R, T, m] have an axis for the episode's age, as `Chain` explains.

    Args:
        greedy: weights [N] to use in place of the arg min of Q, by whichever parts depend on that
            alone. f̄ can then be affine in θ, and ties can be broken in any proportion.

    Attributes:
        q_values, features: Q [N] and its gradient [N, d].
        entries, gradients: the same for each estimate in turn.
    """

    def __init__(self, problem: Problem, theta: Floats, greedy: Tree = None) -> None:
        self.problem, self.theta, self.greedy = problem, theta, greedy
        p = problem
        self.entries, (self.gradients, self.features) = p.tables(theta)
        count = p.target.estimates
        self.q_values = self.entries if count == 1 else self.entries.reshape(count, -1).mean(0)
        if not np.isfinite(self.q_values).all():
            raise ValueError("Q is not finite at this θ, so it has no mean flow.")

    def reweighted(self, weights: Floats) -> Point:
        """With each row's own mean, and these weights [R] in place of the law and any trace."""
        other = Point(self.problem, self.theta, self.greedy)
        shared = {name: getattr(self, name) for name in ("acting", "chain", "values", "span")}
        vars(other).update(shared, weights=weights, keep=None, is_martingale=True)
        return other

    def unweighted(self) -> Point:
        """With as many features as rows, f̄ = 0 is E[D] = 0, and the law would only cost digits."""
        p, visited = self.problem, self.weights > 0
        exact = not (p.eta or p.needs.along) and self.span.rank == np.count_nonzero(visited)
        return self.reweighted(1.0 * visited) if exact else self

    @cached_property
    def acting(self) -> Floats:
        """The training policy φ(u | x), [N]."""
        p, greedy = self.problem, self.greedy
        if greedy is None and p.smooth:
            return p.by_pair(p.call(autodiff.policy_table, *self._policy_arguments))
        greedy = p.normalized(p.gaps(self.q_values) <= 0) if greedy is None else greedy
        return p.responses @ greedy

    @cached_property
    def chain(self) -> Chain:
        return self.problem.recalled(chain_under, self.acting)

    @cached_property
    def law(self) -> Floats:
        """The stationary law π of the pair, [N]."""
        law = self.chain.law[self.problem.states] * self.acting
        return np.where(law > 1e-150, law, 0)  # below that, its square would underflow

    @cached_property
    def weights(self) -> Floats:
        """π at each row's pair, [R]."""
        return self.law[self.problem.outcomes.pairs]

    @cached_property
    def values(self) -> SampledTerms:
        p, entries = self.problem, self.entries
        law = self.law if p.needs.mean else None
        if not p.holds_greedy or "next_probabilities" in p.needs.draws:
            return p.recalled(_values, law, entries, *self._choices)
        # One call of JAX serves a whole affine piece.
        found = p.recalled(_values, law, np.zeros(len(entries)), *self._choices)
        read = entries if found.means is None else np.append(entries, found.means @ entries)
        change = (found.slope[1] * read[found.slope[0]]).sum(1)
        return found._replace(difference=found.difference + change)

    @cached_property
    def chances(self) -> Floats:
        """Of each sample given its pair, [R, J]."""
        outcomes = self.problem.outcomes
        if outcomes.next_pairs is None:
            return outcomes.chances
        return outcomes.chances * self.acting[outcomes.next_pairs]

    @cached_property
    def differences(self) -> Floats:
        """D, [R, J]."""
        return self.values.difference.reshape(self.chances.shape)

    @cached_property
    def errors(self) -> Floats:
        """Each row's part of E[D | x, u], [R]."""
        return (self.chances * self.differences).sum(-1)

    @cached_property
    def keep(self) -> Floats | None:
        """The share of the trace that each pair keeps, [N]; None without a trace."""
        if not self.problem.needs.keep:
            return None
        keep = 1.0 * np.reshape(self.values.keep, self.chances.shape)  # type: ignore[arg-type]
        if np.ptp(keep, axis=1).any():
            raise OnlySampled(f"{self.problem.outcomes.name}, whose `keep` depends on the outcome")
        return keep[:, 0]

    @cached_property
    def directions(self) -> Matrix:
        """A target's own ζ in terms of the `entries`, [R, E·N]."""
        each = np.arange(len(self.entries))
        identity = from_entries(1.0, each, each, (len(each),) * 2)
        return self._by_entry(self.values, self.values.zeta, 1.0 * (self.chances > 0), identity)

    @cached_property
    def zeta(self) -> Matrix:
        """ζ without its trace, [R, d]."""
        return self.directions @ self.gradients if self.problem.needs.along else self.gradients

    @cached_property
    def usage(self) -> Floats:
        """How much each of the `entries` is moved."""
        if not self.problem.needs.along:
            return self.weights
        return (self.weights * self.chances[:, 0]) @ abs(self.directions)

    @cached_property
    def span(self) -> Span:
        p, moved = self.problem, self.usage > 0
        if p.eta or p.tabular:
            return Span(p.dimension, np.arange(p.dimension) if p.eta else np.flatnonzero(moved))
        cache, key = p.cache if p.linear else {}, ("span", moved.tobytes())
        if key not in cache:
            cache[key] = Span.of(self.gradients, moved)
        return cache[key]

    @cached_property
    def scale(self) -> float:
        """The size of the terms of D, against which rounding is judged."""
        return max(float(np.abs(self.entries).max()), self.problem.cost_scale)

    @cached_property
    def is_martingale(self) -> bool:
        """Whether E[f | x, u] = 0, so that f tells nothing about later f."""
        errors = self.errors * (self.weights > 0)
        if self.problem.needs.along:
            errors = self.by_pair(self.directions * errors[:, None])
        return bool(abs(errors).max() <= 1e-12 * self.scale)

    def expect(self, rows: Matrix) -> Floats:
        """E[ζ·rowᵀ] for `rows` [R, m], with the trace in ζ: [d, m]."""
        if self.keep is None:
            return weighted_product(self.zeta, self.weights, rows)
        return self.chain.in_chunks(lambda part: self._summed(self.carried(part)), rows)

    @cached_property
    def moments(self) -> Floats:
        """E[ζζᵀ], with the trace in ζ: [d, d]."""
        if self.keep is None:
            return self.expect(self.zeta)
        # What a step adds to ζζᵀ lasts as long as the square of the trace does.
        lasting = self.chain.ahead(np.ones((len(self.keep), 1, 1)), self.keep**2)
        half = self.chain.in_chunks(
            lambda part: self._summed(self.carried(lasting * part) - lasting * part / 2), self.zeta
        )
        return half + half.T

    @cached_property
    def mean_flow(self) -> Floats:
        return self.expect(self.errors[:, None])[:, 0] - self.problem.eta * self.theta

    @cached_property
    def matrix(self) -> Floats:
        """The paper's A(θ) = E[ζ∇Dᵀ] − ηI."""
        return self._matrix(self.values)

    @cached_property
    def jacobian(self) -> Floats:
        """∂f̄/∂θ."""
        p = self.problem
        held = self.matrix if p.linear and not p.needs.along else self.matrix + self._turning
        moves = p.smooth and (p.needs.follows_policy or p.needs.mean or not self.is_martingale)
        return held + self.policy_term(self.policy_slopes) if moves else held

    @cached_property
    def sampled_jacobian(self) -> Floats:
        """E[Aₙ], the matrix that a rule sees."""
        p, decay, held = self.problem, self.problem.learner.rule.score_decay, self.matrix
        if p.target.init(self.entries) is not None:
            held = self._matrix(p.outcomes.values(self.entries, *self._choices, lags=True))
        held = held if p.rank_one or p.needs.keep else held + self._turning
        return held if decay is None else held + self._by_choices(self.policy_slopes, float(decay))

    @cached_property
    def policy_slopes(self) -> Floats:
        """∇φ(u | x) of a smooth policy, [N, d]."""
        p = self.problem
        by_values, by_theta = p.call(autodiff.policy_derivatives, *self._policy_arguments)
        return p.by_pair(by_values @ p.as_table(dense(self.features)) + by_theta)

    def softening(self, greedy: Floats) -> Floats:
        """∇φ/κ, if a soft min of sharpness κ that splits ties as `greedy` stood for the arg min."""
        p = self.problem
        centred = dense(self.features) - dense(p.average(greedy, self.features))[p.states]
        return p.responses @ (-greedy[:, None] * centred)

    def offset(self, values: Floats) -> Floats:
        """What the target's estimate of Q* adds to `values` [N] or to each of their columns."""
        return self.problem.offset(values, self.law if self.problem.needs.mean else None)

    @cached_property
    def running_mean(self) -> tuple[Floats, Floats]:
        """Of the mean of Q that a target keeps: ∂f̄/∂mean [d], and each sample's push on it [R, J].

        A sample counts in the mean as much as the mean counts in its D.
        """
        (index, slope), means = self.values.slope, self.values.means
        assert means is not None
        pull = (slope * (index == len(self.entries))).sum(1).reshape(self.chances.shape)
        rows, gaps = (self.chances * pull).sum(1), self.entries - means[0] @ self.entries
        return self.expect(rows[:, None])[:, 0], pull * gaps[:, None] / (self.law @ rows)

    def policy_term(self, slopes: Floats) -> Floats:
        """The change of f̄ [d, m] as the training policy changes by `slopes` [N, m]."""
        term = self._by_choices(slopes)
        if not self.problem.needs.mean:
            return term
        (along, pushes), ages = self.running_mean, self.chain.ages[self.problem.states]
        worth = ages * self.chain.poisson((self.chances * pushes).sum(1)[:, None, None])
        return term + np.outer(along, worth.sum((1, 2)) @ slopes)

    def _by_choices(self, slopes: Floats, decay: float = 1.0) -> Floats:
        """`policy_term`, with any running mean held still.

        A choice of action moves f now and, through the chain, at every later step. `decay`
        discounts the later steps, as a trace of scores does. It can also move D, and the trace.
        """
        p, chain = self.problem, self.chain
        term = self.expect(self._by_policy @ slopes) if p.needs.follows_policy else 0.0
        if self.is_martingale:
            return term + np.zeros((p.dimension, slopes.shape[1]))
        returns, ages = self.carried(self.errors[:, None, None], decay), chain.ages[p.states]

        def worth(zeta: Floats) -> Floats:
            return (ages * chain.poisson(self.by_pair(zeta * returns), decay)).sum(1)

        def traced(slopes: Floats) -> Floats:
            assert self.keep is not None
            return self._summed(self.carried(chain.onward(slopes * returns, self.keep)))

        term += chain.in_chunks(worth, self.zeta).T @ slopes
        return term if self.keep is None else term + chain.in_chunks(traced, slopes)

    def carried(self, rows: Floats, decay: float = 1.0) -> Floats:
        """What `rows` [R, T, m] come to as D does to G."""
        return rows if self.keep is None else self.chain.ahead(rows, decay * self.keep)

    def by_pair(self, rows: Tree) -> Tree:
        """Sum each pair's rows, from [R, ...] to [N, ...]."""
        owners, size = self.problem.outcomes.pairs, len(self.q_values)
        if len(owners) == size:
            return rows
        summing = from_entries(1.0, owners, np.arange(len(owners)), (size, len(owners)))
        return (summing @ rows.reshape(len(owners), -1)).reshape(size, *rows.shape[1:])

    def spectrum(self, matrix: Floats) -> np.ndarray:
        """The eigenvalues of a matrix [d, d] within `span`, by falling real part."""
        return spectrum(self.span.reduce(matrix))

    def solver(self, matrix: Floats) -> Solver:
        """Solves with a Jacobian [d, d] of this point, in the coordinates of `span`."""
        span, eta = self.span, self.problem.eta
        return Solver(span.reduce(matrix), span.columns(self.gradients), self.usage, eta)

    def inverse(self, matrix: Floats) -> Callable[[Floats], Floats]:
        """v ↦ matrix⁻¹v within `span`, from [d] to [d]."""
        solve, span = self.solver(matrix), self.span
        return lambda vector: span.lift(solve(span.columns(vector)))

    def _summed(self, rows: Floats) -> Floats:
        return self.zeta.T @ self.chain.weighted(rows, self.problem.outcomes.pairs)

    def _by_entry(
        self, values: SampledTerms, gradient: Tree, weights: Floats, right: Matrix
    ) -> Matrix:
        """Each row's weighted sum of a sparse gradient, [R, E·N], times `right`."""
        index, value = (np.reshape(part, (*weights.shape, -1)) for part in gradient)
        size, means = len(self.entries), values.means
        shape = len(weights), size + (0 if means is None else len(means))
        rows = np.arange(len(weights))[:, None, None]
        found = from_entries(weights[..., None] * value, rows, index, shape)
        if means is None:
            return found @ right
        return dense(found[:, :size] @ right) + dense(found[:, size:]) @ (means @ right)

    def _matrix(self, values: SampledTerms) -> Floats:
        matrix = self.expect(self._by_entry(values, values.slope, self.chances, self.gradients))
        matrix.flat[:: len(matrix) + 1] -= self.problem.eta
        return matrix

    @cached_property
    def _turning(self) -> Floats:
        """E[D·∇ζ], from a network's curvature and from a target's own ζ."""
        p, total = self.problem, np.zeros_like(self.matrix)
        pull: Floats = self.weights * self.errors
        if self.keep is not None:
            pull = self.chain.weighted(self.carried(self.errors[:, None, None]), p.pairs)[:, 0]
        if p.needs.along:
            (acting, chosen), columns = self._choices, dense(self.gradients).T
            slopes = self.policy_slopes if p.smooth else np.zeros(self.features.shape)
            tangents = columns, np.moveaxis(p.as_table(slopes), -1, 0)
            turns = p.outcomes.turning((self.entries, acting), chosen, pull, tangents)
            if (means := self.values.means) is not None:
                turns = turns[:, : means.shape[1]] + turns[:, means.shape[1] :] @ means
            total, pull = columns @ turns.T, pull @ self.directions
        if p.linear:
            return total
        weights = p.as_table(pull.reshape(p.target.estimates, -1).T)
        return total + p.call(autodiff.curvature, p.q, self.theta, weights)

    @cached_property
    def _by_policy(self) -> Matrix:
        """∂`errors`/∂φ, [R, N]."""
        p, outcomes = self.problem, self.problem.outcomes
        rows, shape = np.arange(len(self.errors))[:, None], (len(self.errors), len(p.pairs))
        parts = []
        if outcomes.next_pairs is not None:
            parts += [(outcomes.chances * self.differences, rows, outcomes.next_pairs)]
        if (slopes := self.values.by_policy) is not None:
            slopes = slopes.reshape(*self.chances.shape, -1) * p.mdp.allowed[outcomes.next_states]
            places = p.pair_at[outcomes.next_states]
            parts += [(self.chances[..., None] * slopes, rows[..., None], places)]
        return sum(from_entries(*part, shape) for part in parts)

    @property
    def _choices(self) -> tuple[Floats, Floats | None]:
        """The policy, and the arg min if it can be held: both [S, A]."""
        p = self.problem
        acting = p.as_table(self.acting * ("next_probabilities" in p.needs.draws))
        if not p.holds_greedy:
            return acting, None
        chosen = p.first_least(self.q_values) if self.greedy is None else self.greedy
        return acting, p.as_table(chosen)

    @property
    def _policy_arguments(self) -> tuple[Tree, ...]:
        p = self.problem
        return p.policy, p.as_table(self.q_values), self.theta, p.mdp.allowed
