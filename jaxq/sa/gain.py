"""What a rule tells the theory of its long-run behaviour."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

from jaxq.core.types import Floats, Scalar
from jaxq.sa.schedules import Schedule, as_schedule


class InnerLoop(NamedTuple):
    """A fast recursion that settles only if `gain`·E[Aₙ] is Hurwitz; and what to say if not.

    If `per_visit`, each row of a table's E[Aₙ] is first divided by its share of the visits.
    """

    gain: Floats
    fault: str
    remedy: str
    per_visit: bool = False


@dataclasses.dataclass(frozen=True)
class Gain:
    """A rule's long-run behaviour, from which `jaxq.theory` finds its stability and accuracy.

    It says that the rule comes to act as θₙ = θₙ₋₁ + αₙ·G·f, where f is a sample's update direction
    and the matrix gain G is the identity by default (Meyn 2023, section 2.2). A rule of your own
    returns one from `limiting_gain`.

    Attributes:
        step_size: αₙ, as a number or a schedule.
        matrix: a NumPy function that gives G [d, d] from A [d, d], the mean Jacobian of f in θ.
        whitens: whether `matrix` takes a second argument, the mean of ζζᵀ [d, d], where ζ is the
            eligibility vector.
        newton: whether G is −A⁻¹, or a `matrix` that is close to it.
        per_visit: whether n counts the visits to each entry of a table, and not all the steps.
        block: θ moves once in this many steps, by their mean f, and n counts those blocks.
        exact: whether the rule is this recursion from the first step on, so that theorems about the
            recursion apply to it.
        damped: set this if G is known only to be slower than stated, by a positive definite factor.
            It is a sentence that tells the user why.
        doubt: set this if the rule's covariance is not that of this recursion. It is a sentence
            that tells the user why.
        inner_loop: a faster recursion inside the rule, which has to be stable too.
    """

    step_size: Schedule | Scalar
    _: dataclasses.KW_ONLY
    matrix: Callable[..., Floats] | None = None
    whitens: bool = False
    newton: bool = False
    per_visit: bool = False
    block: int = 1
    exact: bool = False
    damped: str | None = None
    doubt: str | None = None
    inner_loop: InnerLoop | None = None

    @property
    def schedule(self) -> Schedule:
        return as_schedule("step_size", self.step_size)

    @property
    def power(self) -> float | None:
        """The power ρ at which the step size falls in the long run, αₙ ~ g·n^−ρ, if it is known."""
        return (self.schedule.asymptote() or (None, None))[1]

    @property
    def is_plain(self) -> bool:
        """Whether the rule is just θₙ = θₙ₋₁ + αₙf."""
        return self.exact and not (self.matrix or self.newton or self.per_visit or self.block > 1)
