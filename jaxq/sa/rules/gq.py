"""Gradient temporal-difference learning: descent on the projected Bellman error."""

from __future__ import annotations

from typing import Self

import jax
import jax.numpy as jnp

from jaxq.core import checks
from jaxq.sa.rules.base import Rule
from jaxq.sa.sample import Sample, Traits
from jaxq.sa.schedules import PowerLaw, Schedule, ScheduleLike, as_schedule


class GQ(Rule, trusted=True):
    """Gradient Q-learning, a stable but slow rule for tabular or linear Q (Maei and others 2010).

    With D the temporal difference, ψ the features of the present pair, ψ′ those of the next state
    and action, and w a second vector of weights, each step is

        θ += α(D·ψ − γ(wᵀψ)ψ′)
        w += β(D − wᵀψ)ψ

    With the default target the next action is the greedy one, and this is Greedy-GQ. If the
    training policy does not depend on θ, the rule descends the projected Bellman error
    E[Dψ]ᵀE[ψψᵀ]⁻¹E[Dψ], so it is stable where Q-learning is not. But in its slowest direction the
    error decays at a rate of only about (1−γ)².

    Args:
        step_size: α, as a number, a `PowerLaw` or an Optax schedule. With m = 24d/(1−γ)², the
            default at step n is ½·min(1, m/n) for a table. With features it is a tenth of that,
            divided by max ‖ψ‖².
        inner_step_size: β. The default is ½·min(1, m/n)^⅔, divided by max ‖ψ‖².
    """

    step_size: Schedule
    inner_step_size: Schedule

    def __init__(
        self, step_size: ScheduleLike | None = None, *, inner_step_size: ScheduleLike | None = None
    ) -> None:
        self.step_size = checks.optional(as_schedule, "step_size", step_size)
        self.inner_step_size = checks.optional(as_schedule, "inner_step_size", inner_step_size)

    def bind(self, traits: Traits) -> Self:
        if not (traits.linear and traits.rank_one):
            raise ValueError(
                "GQ needs tabular or linear Q, and an update that is the temporal difference "
                "times the features. For a network, Regularized or another root-finding problem, "
                "use Zap or ZapZero."
            )
        m, fast = 24 * traits.dimension * traits.horizon**2, 0.5 / traits.feature_scale
        slow = fast if traits.tabular else fast / 10  # off a table, w has to outrun θ
        alpha, beta = PowerLaw(slow * m, 1, slow), PowerLaw(fast * m ** (2 / 3), 2 / 3, fast)
        return self._replace(
            step_size=self.step_size or alpha, inner_step_size=self.inner_step_size or beta
        )

    def init(self, theta: jax.Array) -> jax.Array:
        return jnp.zeros_like(theta)

    def update(self, state: jax.Array, sample: Sample, n: jax.Array) -> tuple[jax.Array, jax.Array]:
        psi, difference, slope = sample.rank_one()  # slope = γψ′ − ψ
        predicted = psi.dot(state)
        surprise = psi * (difference - predicted)
        w = (surprise * self.inner_step_size(n)).add_to(state)
        return ((surprise - slope * predicted) * self.step_size(n)).to_array(w.size), w
