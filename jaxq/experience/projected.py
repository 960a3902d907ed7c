"""Features fitted to a log by Newton's method, which is LSPI (Lagoudakis and Parr 2003)."""

from __future__ import annotations

from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp
import numpy as np
import scipy

from jaxq.core.matrices import Matrix, RowSpace, dense
from jaxq.core.pytree import compiled_call
from jaxq.core.types import Array, Flags, Floats, Indices, Tree
from jaxq.core.warn import warn
from jaxq.experience.fitted import Fit, Ranking
from jaxq.logs import Log
from jaxq.qlearning import QFunction

if TYPE_CHECKING:
    from scipy.sparse import csr_array

MAX_FEATURES = 4096  # that the log touches
MAX_ENTRIES = 2**27  # of the features of every state and action
_MOST_STEPS = 100
_NARROW = 128  # features, up to which even sparse ones are held densely


class ProjectedEquation:
    """f̄(θ) = Σ ψ(x, u)·(c + γ·min Q(x′, ·) − Q(x, u)) = 0, over the rows, within the span of ψ.

    Attributes:
        given: the features of each state and action, on the entries that the log touches: [S·A, m].
        features: the same, or if they are dense, whitened.
        allowed: which pairs count as tried, [S, A].
        basis: of that span, [m, r], scaled so that the rows' features are white.
        level: what Q is where the log says nothing. Q = level + features·θ.
    """

    def __init__(self, log: Log, every: csr_array) -> None:
        self.log, self.touched = log, np.flatnonzero(abs(every[np.unique(log.pairs)]).sum(0))
        if not 0 < len(self.touched) <= MAX_FEATURES:
            raise ValueError(
                f"fit solves for 1 to {MAX_FEATURES:,} features, and this log touches "
                f"{len(self.touched):,}. Use fewer, or jaxq.run(jaxq.q_learning(log, q=q), ...)."
            )
        self.given = given = every[:, self.touched]
        self.features: Matrix = given
        if (
            log.state_names is None
        ):  # an action was tried near x if the log has most of its features
            whole = (every**2).sum(1)
            share = np.where(whole > 0, (given**2).sum(1) / whole.clip(1e-300), 1)
            share = share.reshape(-1, log.num_actions)
            self.allowed: Flags = share >= np.minimum(0.5, share.max(1, keepdims=True))
        else:
            self.allowed = log.visits > 0
        self._lift = None
        # Whitened first, features that are nearly parallel keep their digits.
        if given.shape[1] <= _NARROW or 8 * given.nnz > given.shape[0] * given.shape[1]:
            self._lift = _whitening(given[log.pairs].toarray())
            self.features = given @ self._lift
        self.rows = self.features[log.pairs]
        self.basis = _basis(dense(self.rows.T @ self.rows))
        self._weights = log.discount * ~log.ends

        # Tiles can hold a constant, and one that the log never touches must not look free of cost.
        totals, leak = every.sum(1), 1 - self._weights.mean()
        holds_constant = totals[0] > 0 and np.ptp(totals) <= 1e-9 * totals[0] and leak > 0
        self.level = log.costs.mean() / leak if holds_constant else 0.0
        self._start = np.full(every.shape[1], self.level / totals[0] if holds_constant else 0.0)
        self.costs = log.costs + (self._weights - 1) * self.level

    def whole(self, theta: Floats) -> Floats:
        """θ as the function class takes it, [d]."""
        whole = self._start.copy()
        whole[self.touched] += theta if self._lift is None else self._lift @ theta
        return whole

    def q_values(self, theta: Floats) -> Floats:
        values = self.level + (self.features @ theta).reshape(self.allowed.shape)
        return np.where(self.allowed, values, np.inf)

    def differences(self, theta: Floats, policy: Indices) -> Floats:
        return self.costs + self._slopes(policy) @ theta

    def inverse(self, policy: Indices) -> Floats:
        """−A⁻¹ with this arg min, from a sum of f to the basis: [r, m]."""
        matrix = self.basis.T @ dense(self.rows.T @ self._slopes(policy)) @ self.basis
        return -np.linalg.solve(matrix, self.basis.T)

    def _slopes(self, policy: Indices) -> Matrix:
        following = self.log.next_states
        onward = self.features[following * self.log.num_actions + policy[following]]
        return onward * self._weights[:, None] - self.rows


def _whitening(rows: Floats) -> Floats:
    space = RowSpace.of(np.asarray(np.linalg.qr(rows, "r")), 1e-9)  # R is small, of the same span
    shares = space.sizes / space.sizes[0]
    if ((shares > 1e-13) & (shares < 1e-5)).any():
        warn(
            "Some features are nearly combinations of the others, which makes this fit less "
            "accurate, and a run even less so. Centre and scale the numbers that they are made "
            "of."
        )
    return space.whitening()


def _basis(gram: Floats) -> Floats:
    lengths = np.sqrt(np.diag(gram))
    sizes, directions = np.linalg.eigh(gram / lengths / lengths[:, None])
    kept = sizes > 1e-11 * sizes[-1]
    return directions[:, kept] / np.sqrt(sizes[kept]) / lengths[:, None]


def fit_features(log: Log, q: QFunction, notes: list[str]) -> Fit:
    """`q` is bound, and reads the log's states as indices, or else as its observations."""
    states = log.observations if log.state_names is None else np.arange(log.num_states)
    assert states is not None
    equation = ProjectedEquation(log, _features(q, states))
    theta, policy, converged = _newton(equation)
    if not converged:
        notes.append(
            "Newton's method did not settle: its policies go round in a circle, so the log's "
            "equation may have no root. This θ came nearest, and is not to be trusted. Use richer "
            "features or plain bins, or a lower discount."
        )
        warn(notes[-1])
    shown = log.states if log.state_names is None else np.arange(log.num_states)
    q_values, actions = equation.q_values(theta)[shown], log.num_actions
    ranking = Ranking.of(q_values)
    factor = _covariance_factor(equation, theta, policy)
    pairs = shown[:, None] * actions + np.arange(actions)
    best, second = (pairs[np.arange(len(shown)), x] for x in ranking)
    errors = _lengths(equation.features[pairs.ravel()], factor).reshape(pairs.shape)
    lead = _lengths(equation.features[second] - equation.features[best], factor)
    notes.append("The errors allow for noise, and not for what the features cannot represent.")
    return Fit(
        log,
        q_values,
        np.where(np.isfinite(q_values), errors, np.inf),
        ranking,
        np.where(ranking.second >= 0, lead, np.nan),
        _support(equation, pairs) if log.state_names is None else log.visits,
        equation.whole(theta),
        converged=converged,
        notes=notes,
    )


def _newton(equation: ProjectedEquation) -> tuple[Floats, Indices, bool]:
    """Solve with the arg min held, and take the arg min of the answer, until that repeats."""
    log, seen, found = equation.log, set[bytes](), []
    pull, policy = equation.rows.T @ equation.costs, equation.allowed.argmax(1)
    while len(seen) < _MOST_STEPS and policy.tobytes() not in seen:
        seen.add(policy.tobytes())
        try:
            theta = equation.basis @ (equation.inverse(policy) @ pull)
        except np.linalg.LinAlgError:
            break
        q_values = equation.q_values(theta)
        held, size = (
            q_values[np.arange(len(policy)), policy],
            abs(equation.level + equation.rows @ theta).max(),
        )
        if not size <= 1e12 * abs(log.costs).max():
            break
        policy = np.where(held <= q_values.min(1) + 1e-10 * size, policy, q_values.argmin(1))
        flow = equation.basis.T @ (equation.rows.T @ equation.differences(theta, policy))
        found.append((np.linalg.norm(flow), theta, policy))
        if found[-1][0] <= 1e-9 * size * len(log) ** 0.5:
            return theta, policy, True
    if not found:
        raise ValueError(
            "With these features the log's Bellman equation is singular, so it does not "
            "determine θ. Lower the discount, or change the features."
        )
    return *min(found, key=lambda each: float(each[0]))[1:], False


def _covariance_factor(equation: ProjectedEquation, theta: Floats, policy: Indices) -> Floats:
    """L [m, r] with LLᵀ = A⁻¹ΣA⁻ᵀ/n. Along an episode f is correlated, so Σ takes stretches."""
    log, rows = equation.log, np.arange(len(equation.log))
    age = rows - np.maximum.accumulate(np.where(log.follows, 0, rows))
    stretch = np.cumsum(age % max(1, int(len(log) ** 0.5 / 2)) == 0) - 1
    summing = scipy.sparse.csr_array((equation.differences(theta, policy), (stretch, rows)))
    sums, inverse = summing @ equation.rows, equation.inverse(policy)
    sizes, directions = np.linalg.eigh(inverse @ dense(sums.T @ sums) @ inverse.T)
    return equation.basis @ (directions * np.sqrt(sizes.clip(0)))


def _lengths(rows: Matrix, factor: Floats) -> Floats:
    step = max(1, 2**22 // factor.shape[1])
    chunks = (rows[start : start + step] @ factor for start in range(0, rows.shape[0], step))
    return np.concatenate([np.linalg.norm(chunk, axis=1) for chunk in chunks])


def _support(equation: ProjectedEquation, pairs: Indices) -> Indices:
    """How many rows have the rarest of each pair's features."""
    counts, has = (
        (equation.given[equation.log.pairs] != 0).sum(0),
        equation.given[pairs.ravel()] != 0,
    )
    rarest = scipy.sparse.csr_array(has * (1 / counts)).max(axis=1).toarray().ravel()
    return np.rint(1 / np.where(rarest > 0, rarest, np.inf)).astype(np.intp).reshape(pairs.shape)


def _features(q: QFunction, states: np.ndarray) -> csr_array:
    """ψ of each state and action, [S·A, d], computed in float64."""
    with jax.enable_x64(True):
        width = jax.eval_shape(lambda: _nonzeros(q, states[:1]))[0].size
        step, parts, total = min(len(states), max(1, 2**21 // width)), [], 0
        for start in range(0, len(states), step):
            some = states[np.minimum(start + np.arange(step), len(states) - 1)]
            index, value = map(np.array, compiled_call(_nonzeros, q, some))
            starts = np.arange(0, index.size + 1, index.shape[-1])
            shape = len(starts) - 1, q.dimension
            parts.append(scipy.sparse.csr_array((value.ravel(), index.ravel(), starts), shape))
            parts[-1].eliminate_zeros()
            if (total := total + parts[-1].nnz) > MAX_ENTRIES:
                raise ValueError(
                    f"The features of this log have over {MAX_ENTRIES:,} nonzeros, too many to "
                    "hold. Use fewer, or jaxq.run(jaxq.q_learning(log, q=q), ...)."
                )
    features = scipy.sparse.vstack(parts, "csr")[: len(states) * q.shape[1]]
    if not np.isfinite(features.data).all():
        raise ValueError(
            "The features are not finite at every state of the log. Check the feature function "
            "for a division by 0, or the like."
        )
    return features


def _nonzeros(q: QFunction, states: Array) -> tuple[jax.Array, jax.Array]:
    def of_pair(x: Tree, action: jax.Array) -> Tree:
        ((index, value, _),) = q.evaluate(jnp.zeros(q.dimension), x, action)[1].pieces
        index = jnp.arange(q.dimension) if index is None else jnp.ravel(index)
        return index, jnp.broadcast_to(jnp.asarray(value, float), index.shape)

    actions = jnp.arange(q.shape[1])
    return jax.vmap(lambda x: jax.vmap(of_pair, (None, 0))(x, actions))(jnp.asarray(states))
