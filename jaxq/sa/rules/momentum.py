"""Matrix momentum: the increments settle on Newton–Raphson's, with no matrix inverse."""

from __future__ import annotations

from typing import NamedTuple, Self

import jax
import jax.numpy as jnp

from jaxq.core import checks
from jaxq.core.remedies import Use
from jaxq.sa.rules.base import Rule
from jaxq.sa.rules.zap import MAX_DIMENSION
from jaxq.sa.sample import Sample, Traits
from jaxq.sa.schedules import Constant, PowerLaw, Schedule, ScheduleLike, as_schedule
from jaxq.sa.vector import product


class _Momentum(Rule):
    step_size: Schedule
    gain: Schedule

    def __init__(
        self, step_size: ScheduleLike | None = None, *, gain: ScheduleLike | None = None
    ) -> None:
        self.step_size = checks.optional(as_schedule, "step_size", step_size)
        self.gain = checks.optional(as_schedule, "gain", gain)

    def bind(self, traits: Traits) -> Self:
        alpha = PowerLaw(delay=traits.dimension * traits.horizon)
        gain = self.gain or self._default_gain(traits)
        return self._replace(step_size=self.step_size or alpha, gain=gain)

    def _default_gain(self, traits: Traits) -> Schedule:
        return Constant(1 / traits.feature_scale)


class NeSA(_Momentum, trusted=True):
    """A rule with Nesterov's momentum, in O(d) time a step (Devraj, Bušić and Meyn 2019).

    With f a sample's update direction, Aₙ its Jacobian in θ, and g the `gain`, θ changes by

        Δθₙ = (I + gAₙ)Δθₙ₋₁ + gαₙf.

    Nesterov's method would subtract this sample's f at θₙ₋₂ from its f at θₙ₋₁. AₙΔθₙ₋₁ equals that
    difference wherever f is linear, and float32 would lose it in the subtraction. The rule needs a
    small enough g, and every eigenvalue of the mean of Aₙ must have a negative real part.

    When the samples come from a Markov chain, Aₙ is correlated with the noise in Δθₙ₋₁, so a
    constant g leaves a bias in proportion to g. The default g therefore falls to 0.

    Args:
        step_size: αₙ, as a number, a `PowerLaw` or an Optax schedule. The default is
            1/(n + d/(1−γ)).
        gain: g, given in the same ways; the source calls it ζ. With m = 10d/(1−γ), the default is
            min(1, m/n)^⅔, divided by max ‖∇Q‖².
    """

    def _default_gain(self, traits: Traits) -> Schedule:
        m, largest = 10 * traits.dimension * traits.horizon, 1 / traits.feature_scale
        return PowerLaw(largest * m ** (2 / 3), 2 / 3, largest)

    def init(self, theta: jax.Array) -> jax.Array:
        return jnp.zeros_like(theta)

    def update(self, state: jax.Array, sample: Sample, n: jax.Array) -> tuple[jax.Array, jax.Array]:
        push = sample.along(state) + sample.vector * self.step_size(n)
        change = (push * self.gain(n)).add_to(state)
        return change, change


class Averaged(NamedTuple):
    """Δθ [d], and Â [d, d]."""

    change: jax.Array
    jacobian: jax.Array


class PolSA(_Momentum, trusted=True):
    """A rule with Polyak's momentum, weighted by a matrix (Devraj, Bušić and Meyn 2019).

    With f a sample's update direction, Âₙ the mean so far of its Jacobian in θ, and g the `gain`, θ
    changes by

        Δθₙ = (I + gÂₙ)Δθₙ₋₁ + gαₙf.

    With αₙ ~ 1/n it has the least possible asymptotic covariance, as `Zap` does, provided that
    every eigenvalue of I + gA lies inside the unit circle, where A is the limit of Âₙ. So A's own
    eigenvalues must have negative real parts. A step takes O(d²) time.

    Args:
        step_size: αₙ, as a number, a `PowerLaw` or an Optax schedule. The default is
            1/(n + d/(1−γ)).
        gain: g, given in the same ways; the source calls it ζ. The default is 1/max ‖∇Q‖², which is
            1 for a table.
    """

    def bind(self, traits: Traits) -> Self:
        if (d := traits.dimension) > MAX_DIMENSION:
            raise ValueError(
                f"PolSA keeps a d × d matrix, {4 * d * d / 2**30:,.1f} GiB at d = {d:,}; its limit "
                f"is d = {MAX_DIMENSION:,}. Use {Use(rule='NeSA')}, whose memory "
                "grows as d."
            )
        return super().bind(traits)

    def init(self, theta: jax.Array) -> Averaged:
        return Averaged(jnp.zeros_like(theta), jnp.zeros((theta.size, theta.size)))

    def update(self, state: Averaged, sample: Sample, n: jax.Array) -> tuple[jax.Array, Averaged]:
        weight = 1 / jnp.asarray(n, float)
        jacobian = state.jacobian + weight * (sample.jacobian() - state.jacobian)
        push = (sample.vector * self.step_size(n)).add_to(product(jacobian, state.change))
        change = state.change + self.gain(n) * push
        return change, Averaged(change, jacobian)
