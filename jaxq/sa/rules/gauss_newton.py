"""Watkins's matrix gain for any function class, solved for in the space of a batch."""

from __future__ import annotations

from collections.abc import Callable
from typing import Self

import jax
import jax.numpy as jnp

from jaxq.core import checks
from jaxq.core.types import Scalar, Tree
from jaxq.sa.rules.base import Rule
from jaxq.sa.sample import Sample, Traits
from jaxq.sa.schedules import PowerLaw, Schedule, ScheduleLike, as_schedule

MAX_BATCH = 4096
USUAL_STEP = PowerLaw(0.8 * 25_600, delay=25_600)
FAILED = (
    "{} could not solve for some of its steps, and skipped them. Raise its {}, or set "
    "JAX_ENABLE_X64=1."
)


class GaussNewton(Rule, trusted=True):
    """A rule that moves Q most of the way to its targets on a batch, by the least change of θ.

    With J [B, d] the gradients ∇Q(x, u) of B transitions and D [B] their temporal differences,

        θ += αJᵀ(JJᵀ + δI)⁻¹D,   δ = damping·trace(JJᵀ)/B.

    This is the matrix gain (JᵀJ + δI)⁻¹, which in a table is Watkins's 1/visits (Meyn 2023, section
    3.2), and it is Zap's matrix without the next state's term. It serves any function class, and
    does not depend on the units of Q. The solve is B × B whatever d is, and for the dense layers of
    a network J is never formed.

    A batch comes from `Replay`, or else from the `actors`. With neither, B is 1. A step whose solve
    fails is skipped, and the run then gives a warning.

    Args:
        step_size: αₙ after n transitions, as a number, a `PowerLaw` or an Optax schedule. At 1 a
            batch is nearly fitted. The default is 0.8/(1 + n/25,600).
        damping: δ as a share of the mean of ‖∇Q‖². More trusts each batch less.
    """

    claims = frozenset({"batch", "pytree"})

    step_size: Schedule
    damping: Scalar

    def __init__(self, step_size: ScheduleLike | None = None, *, damping: Scalar = 0.1) -> None:
        self.step_size = checks.optional(as_schedule, "step_size", step_size)
        self.damping = checks.number("damping", damping, 0, above=True)

    def bind(self, traits: Traits) -> Self:
        if not traits.rank_one:
            raise ValueError(
                "GaussNewton needs an update that is a temporal difference times a gradient of Q, "
                "which Regularized, full_jacobian and root_finding do not give. Use Zap or ZapZero."
            )
        return self._replace(step_size=self.step_size or USUAL_STEP)

    def init(self, theta: Tree) -> jax.Array:
        return jnp.bool_(False)

    def update(self, failed: jax.Array, sample: Sample, n: jax.Array) -> tuple[Tree, jax.Array]:
        batch, point = sample.as_batch(), sample.point
        gram = batch.zeta.gram(batch.zeta, point)
        dual, fails = damped_solve(
            _by_cholesky, gram, jnp.diag(gram), batch.differences, self.damping
        )
        return sample.shaped(batch.zeta.combined(self.step_size(n) * dual, point)), failed | fails

    def faults(self, failed: jax.Array) -> dict[str, jax.Array]:
        return {FAILED.format("GaussNewton", "damping"): failed}


def damped_solve(
    solve: Callable[[jax.Array, jax.Array], jax.Array],
    matrix: jax.Array,
    sizes: jax.Array,
    differences: jax.Array,
    damping: Scalar,
) -> tuple[jax.Array, jax.Array]:
    """(matrix + δI)⁻¹D with δ = damping·mean(sizes), or else 0; and whether the solve failed.

    A D that is not finite is passed on, so that the run is marked diverged.
    """
    unit = sizes.mean()
    unit = jnp.where(unit > 0, unit, 1)
    dual = solve(matrix / unit + damping * jnp.eye(len(sizes)), differences) / unit
    fails = ~jnp.isfinite(dual).all() & jnp.isfinite(differences).all()
    return jnp.where(fails, 0, dual), fails


def _by_cholesky(matrix: jax.Array, right: jax.Array) -> jax.Array:
    factor = jax.lax.linalg.cholesky(matrix, symmetrize_input=False)
    return jax.scipy.linalg.cho_solve((factor, True), right)
