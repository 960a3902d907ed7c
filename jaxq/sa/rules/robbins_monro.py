"""The plain recursion, with one step size for all of θ or one for each entry."""

from __future__ import annotations

from typing import Self

import jax

from jaxq.core import checks
from jaxq.core.pytree import static
from jaxq.sa.gain import Gain
from jaxq.sa.rules.base import Rule
from jaxq.sa.sample import Sample, Traits
from jaxq.sa.schedules import PowerLaw, Schedule, ScheduleLike, as_schedule


class _ScalarGain(Rule):
    step_size: Schedule
    kahan: bool = static(repr=False)

    def __init__(self, step_size: ScheduleLike | None = None, *, compensated: bool = False) -> None:
        self.step_size = checks.optional(as_schedule, "step_size", step_size)
        self.kahan = bool(compensated)

    @property
    def compensated(self) -> bool:
        return self.kahan


class RobbinsMonro(_ScalarGain, trusted=True):
    """The plain rule: add the step size times the sample's update direction to θ.

    That is θₙ = θₙ₋₁ + αₙf, where in Q-learning f is the temporal difference times ∇Q(x, u)
    (Robbins and Monro 1951; Meyn 2023, section 2.2).

    Args:
        step_size: αₙ, as a number, a `PowerLaw` or an Optax schedule. The default is
            min(½, 5h·n^−0.85) with h = 1/(1−γ), which is the paper's choice on Baird's star,
            divided by the largest squared length of the eligibility vector ∇Q(x, u).
        compensated: add the steps to θ by Kahan's summation. Use it for a float32 run so long that
            a step would be lost to rounding.
    """

    compensated = _ScalarGain.compensated  # a subclass with its own update is always so

    def bind(self, traits: Traits) -> Self:
        scale = traits.feature_scale
        default = PowerLaw(5 * traits.horizon / scale, 0.85, 0.5 / scale)
        return self._replace(step_size=self.step_size or default)

    def update(self, state: None, sample: Sample, n: jax.Array) -> tuple[jax.Array, None]:
        return sample.f * self.step_size(n), state

    def limiting_gain(self) -> Gain:
        return Gain(self.step_size, exact=True)


class Watkins(_ScalarGain, trusted=True):
    """The usual rule of tabular Q-learning, in which each pair has its own step size.

    A step adds α(k)·D to Q(x, u), where D is the temporal difference and k counts the visits to
    that pair (Watkins 1989; Meyn 2023, section 3.2).

    With α = 1/visits and γ > ½, the error falls only as n^−(1−γ), which is why the default has a
    gain. Here and in `RobbinsMonro`, h is 100 at γ = 1, and at most 20 under `Relative` with δ = 1.

    Args:
        step_size: α, as a number, a `PowerLaw` or an Optax schedule. The default is min(1, h/k)
            with h = 1/(1−γ). A step of g/k with g below h/2 has infinite asymptotic covariance,
            which means that its error falls more slowly than 1/√n.
        compensated: add the steps to θ by Kahan's summation. Use it for a float32 run so long that
            a step would be lost to rounding.
    """

    compensated = _ScalarGain.compensated

    def bind(self, traits: Traits) -> Self:
        if not traits.tabular:
            raise ValueError(
                "Watkins counts the visits to each state-action pair, so it needs q=Tabular(). "
                "Use RobbinsMonro, Zap, ZapZero or Optax here."
            )
        default = PowerLaw(traits.horizon, 1, 1 / traits.feature_scale)
        return self._replace(step_size=self.step_size or default)

    def update(self, state: None, sample: Sample, n: jax.Array) -> tuple[jax.Array, None]:
        assert sample.visits is not None
        return sample.f * self.step_size(sample.visits), state

    def limiting_gain(self) -> Gain:
        return Gain(self.step_size, per_visit=True, exact=True)
