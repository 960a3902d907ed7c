"""Σ_Δ, the sum over all lags of the autocovariance of f (Meyn 2023, section 2.2)."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from jaxq.core.matrices import from_entries, weighted_product
from jaxq.core.types import Floats, Tree
from jaxq.theory.averages.point import Point


def noise_at(point: Point) -> Floats:
    """The limit of Cov(f₁ + … + fₙ)/n, with θ held still."""
    if not point.problem.needs.mean:
        return own_noise(point)
    half = np.outer(*noise_of_mean(point))
    return own_noise(point) + half + half.T


def own_noise(point: Point) -> Floats:
    """With Y = ∇Q·G and G as in `Point`, it is Cov Y₀ + E[(Y₀ − f̄)·Σₖ₌₁(Yₖ − f̄)ᵀ] + its transpose.

    Poisson's equation gives the sum over k, given the next pair. G₀ shares its later terms with
    that sum, which takes one more recursion along the trace.
    """
    p, chain, keep, zeta = point.problem, point.chain, point.keep, point.zeta
    differences = np.where(abs(point.differences) > 1e-12 * point.scale, point.differences, 0)
    squares = (point.chances * differences**2).sum(-1)
    if keep is None and point.is_martingale:
        return weighted_product(zeta, point.weights * squares, zeta)

    outcomes, with_difference = p.outcomes, _times_next(point, differences)
    mean = point.mean_flow + p.eta * point.theta
    returns, second = point.carried(point.errors[:, None, None]), squares[:, None, None]
    if keep is not None:
        second = chain.ahead(second + 2 * with_difference(keep[:, None, None] * returns), keep**2)

    def lagged(columns: Floats, centre: Floats) -> Floats:
        future = chain.poisson(point.by_pair(columns * returns))
        later = with_difference(future)
        if keep is not None:
            shared = columns * second - centre * returns
            later = point.carried(later + chain.onward(shared, keep * point.acting))
        drift = chain.weighted(chain.onward(future, point.acting), p.pairs).sum(0)
        return zeta.T @ chain.weighted(later, outcomes.pairs) - np.outer(mean, drift)

    lags = chain.in_chunks(lagged, zeta, mean[None])
    total = weighted_product(zeta, chain.weighted(second, outcomes.pairs)[:, 0], zeta)
    return total - np.outer(mean, mean) + lags + lags.T


def _times_next(point: Point, numbers: Floats) -> Callable[[Floats], Floats]:
    """values ↦ E[numbers·values(next pair)] for `numbers` [R, J], from [N, T, m] to [R, T, m]."""
    p = point.problem
    outcomes, commits = p.outcomes, p.target.takes_next_action
    places: Tree = outcomes.next_pairs if commits else outcomes.next_states
    shape = len(numbers), len(p.pairs) if commits else p.mdp.num_states
    weights = point.chances * numbers * ~outcomes.terminal
    moves = from_entries(weights, np.arange(len(numbers))[:, None], places, shape)
    moves = moves if commits else moves @ (p.membership * point.acting)
    return lambda values: point.chain.following(moves, values)


def noise_of_mean(point: Point) -> tuple[Floats, Floats]:
    """b = ∂f̄/∂mean and h = c + s·b, where the error of a running mean adds bhᵀ + hbᵀ to Σ_Δ.

    That error is the mean of the samples' pushes η so far. Over all lags, s sums the covariance of
    η with η, and c that of f with η. The sum of n such errors has twice the variance of a sum of η.
    """
    chain, pairs, (along, pushes) = point.chain, point.problem.pairs, point.running_mean
    with_push, with_difference = _times_next(point, pushes), _times_next(point, point.differences)

    def mean(numbers: Floats) -> Floats:
        return (point.chances * numbers).sum(1)[:, None, None]

    def total(rows: Floats) -> Floats:
        return chain.weighted(rows, pairs).sum(0)

    future, returns = chain.poisson(mean(pushes)), point.carried(mean(point.differences))
    variance = total(mean(pushes**2) + 2 * with_push(future))
    later: Floats = mean(point.differences * pushes) + with_difference(future)
    if point.keep is not None:
        later = point.carried(later + with_push(point.keep[:, None, None] * returns))
    flow = point.mean_flow + point.problem.eta * point.theta
    shared: Floats = point.zeta.T @ chain.weighted(later, pairs)[:, 0] - flow * total(future)
    shared += chain.in_chunks(lambda x: total(with_push(chain.poisson(x * returns))), point.zeta)
    return along, shared + variance * along
