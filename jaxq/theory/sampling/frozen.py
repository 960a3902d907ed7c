"""f̄, A and the noise of any learner, estimated from runs in which θ stands still."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import ArrayLike

from jaxq.core import checks
from jaxq.core.options import with_usual_options
from jaxq.core.types import Floats, Scalar
from jaxq.engine import Record, run
from jaxq.qlearning.learner import QLearner
from jaxq.sa import Rule
from jaxq.sa.learner import Learner
from jaxq.sa.sample import Sample
from jaxq.theory.averages.coverage import check_learner, check_size

_GROUPS = 20  # of runs, for the jackknife


class Estimate(NamedTuple):
    """A value found by sampling, and the standard error of each of its entries."""

    value: Floats
    standard_error: Floats


@dataclasses.dataclass(frozen=True, eq=False)
class Estimates:
    """What `estimate` finds, each as an `Estimate`.

    Attributes:
        theta: the θ at which the other values were estimated, [d]. A θ that was given has a
            standard error of 0.
        mean_flow: the mean update direction f̄(θ), [d].
        jacobian: A, the mean of the sampled Jacobian, [d, d]. In Q-learning it holds the policy, a
            network's gradient ∇Q and a target's memory fixed.
        noise_covariance: Σ_Δ, the covariance of the noise in the updates, [d, d].
        optimal_covariance: A⁻¹Σ_ΔA⁻ᵀ, [d, d]; inf if A is singular.
        largest_eigenvalue: the largest real part among A's eigenvalues.
        samples: how many samples were used.
    """

    theta: Estimate
    mean_flow: Estimate
    jacobian: Estimate
    noise_covariance: Estimate
    optimal_covariance: Estimate
    largest_eigenvalue: Estimate
    samples: int

    def __repr__(self) -> str:
        lines = [f"Estimates from {self.samples:,} samples, each ± its standard error"]
        with np.printoptions(precision=4, threshold=16, edgeitems=2):
            for name, found in list(vars(self).items())[:-1]:
                lines += [f"{name}: " + " ".join(f"{found[0]} ± {found[1]}".split())]
        return "\n".join(lines)


class _Summing(Rule, trusted=True):
    """Holds θ still, and keeps the means of f and Aₙ after the first `skipped` steps."""

    skipped: Scalar
    decay: Scalar | None

    def init(self, theta: jax.Array) -> jax.Array:
        return jnp.zeros((theta.size + 1, theta.size))

    def update(self, state: jax.Array, sample: Sample, n: jax.Array) -> tuple[jax.Array, jax.Array]:
        seen = jnp.vstack([sample.f, sample.jacobian()])
        return 0 * sample.theta, state + (seen - state) / jnp.maximum(n - self.skipped, 1)

    @property
    def score_decay(self) -> Scalar | None:
        return self.decay


@with_usual_options
def estimate(
    learner: Learner,
    theta: ArrayLike | None = None,
    *,
    steps: int = 2000,
    runs: int = 400,
    seed: int = 0,
) -> Estimates:
    """Estimate the mean flow, its Jacobian and the noise by sampling, for any learner.

    It serves a simulator and `root_finding` too. Each run holds θ still for `steps`
    steps, after a quarter as many to forget its start. The noise covariance is `steps` times the
    covariance of the runs' mean update directions (Meyn 2023, section 2.2). The standard errors
    allow for noise. They leave out a bias of about the chain's mixing time divided by `steps`.

    Runs × d² may be up to 2²⁵. `diagnose` falls back on this for up to 64 parameters, and gives a
    verdict only where A is the whole Jacobian and the rule takes plain or Newton steps.

    Args:
        theta: where to estimate them, [d]. By default it is the root that Newton's method reaches
            on those samples, from the learner's first θ.
    """
    check_learner(learner)
    steps, runs = checks.count("steps", steps), checks.count("runs", runs, 2 * _GROUPS)
    start = np.asarray(learner.init(jax.random.key(0)).theta, np.float64)
    check_size("runs × parameters²", runs * start.size**2, 2**25)
    # A running mean never forgets its start, and the noise of its first steps is part of Σ_Δ.
    skipped = 0 if isinstance(learner, QLearner) and learner.needs.mean else steps // 4
    frozen = learner._replace(rule=_Summing(float(skipped), learner.rule.score_decay))
    if isinstance(frozen, QLearner):
        frozen = frozen._replace(needs=frozen.needs._replace(lags=False), actors=None)
    record = Record(every=checks.MAX_STEPS, means=lambda state: state.rule)

    def means(theta: Floats) -> Floats:
        """Each run's f and Aₙ, [runs, 1 + d, d]."""
        held, length = frozen._replace(theta0=theta), steps + skipped
        result = run(held, steps=length, runs=runs, seed=seed, record=record, progress=False)
        return np.asarray(result.records["means"][:, -1], np.float64)

    at = start if theta is None else checks.finite_array("theta", theta)
    if at.shape != start.shape:
        raise ValueError(f"theta must have shape [{start.size}], not {list(at.shape)}.")
    if not np.isfinite(found := means(at)).all():
        raise ValueError(
            "Some sample of the update, or of its Jacobian, is not finite at this θ. Try another θ."
        )
    at, found = _newton(means, at, found) if theta is None else (at, found)

    def noise(found: Floats) -> Floats:
        return steps * np.atleast_2d(np.cov(found[:, 0].T))

    def optimal(found: Floats) -> Floats:
        return noise(_newton_steps(found)[:, None])

    least = _jackknife(optimal, found)
    return Estimates(
        Estimate(at, np.sqrt(np.diag(least.value) / (runs * steps)) if theta is None else 0 * at),
        _mean(found[:, 0]),
        _mean(found[:, 1:]),
        _jackknife(noise, found),
        least,
        _jackknife(lambda part: np.linalg.eigvals(part[:, 1:].mean(0)).real.max(), found),
        runs * steps,
    )


def _newton_steps(found: Floats, matrix: Floats | None = None) -> Floats:
    """−A⁻¹f for each run's f, [runs, d]; NaN if A is singular to float32's precision."""
    matrix = found[:, 1:].mean(0) if matrix is None else matrix
    scaled = matrix / np.maximum(abs(matrix).max(1, keepdims=True), 1e-300)
    if not np.linalg.cond(scaled / np.maximum(abs(scaled).max(0), 1e-300)) < 1e6:
        return found[:, 0] * np.nan
    return -np.linalg.solve(matrix, found[:, 0].T).T


def _newton(
    means: Callable[[Floats], Floats], theta: Floats, found: Floats
) -> tuple[Floats, Floats]:
    """Until a step is well inside its own standard error, halving any that lengthens the next."""
    for _ in range(30):
        (step, error), matrix = _mean(_newton_steps(found)), found[:, 1:].mean(0)
        if (abs(step) <= 0.3 * error + 1e-5 * abs(theta).max() + 1e-12).all():
            return theta + step, found
        if not np.isfinite(step).all():
            break
        for share in (1, 0.5, 0.25, 0.05):
            found = means(trial := theta + share * step)
            if abs(_newton_steps(found, matrix).mean(0)).max() < abs(step).max():
                break
        theta = trial
    cause = "did not settle" if np.isfinite(step).all() else "met a singular A"
    raise ValueError(
        f"Newton's method {cause} on the way from the learner's first θ. Say where to estimate, "
        "with theta=."
    )


def _mean(found: Floats) -> Estimate:
    return Estimate(found.mean(0), found.std(0, ddof=1) / len(found) ** 0.5)


def _jackknife(statistic: Callable[[Floats], Floats], found: Floats) -> Estimate:
    group = np.arange(len(found)) % _GROUPS
    others = np.array([statistic(found[group != k]) for k in range(_GROUPS)])
    parts = statistic(found), others.std(0) * (_GROUPS - 1) ** 0.5
    return Estimate(*(np.nan_to_num(part, nan=np.inf) for part in parts))
